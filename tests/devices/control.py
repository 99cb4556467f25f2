"""The public calls of `compaware_control`, on a pendulum whose model misses a bump in f."""

import torch

from compaware_control import (
    Barrier,
    CalibratedBound,
    ConeConstraint,
    ConeProblem,
    ControlAffineSystem,
    DynamicsPrior,
    DynamicsStream,
    InputSet,
    Lyapunov,
    OnlineSafetyFilter,
    Passivity,
    QPController,
    RKHSBound,
    Samples,
    SOCPController,
    SontagController,
    Verifier,
    explore,
    next_sample,
    predict,
    predict_affine,
    simulate,
    smallest_budget,
    solve,
    solve_differentiably,
    sontag,
)
from compaware_control.mpc import ResidualModel
from gpytorch_compaware import ControlAffineKernel, StreamingGP
from tests.control.plants import DOMAIN, drift, input_matrix, lyapunov, policy, rbf, speed_limit
from tests.devices.calls import within

LIMITS = InputSet.box([-3], [3])


def uniform(device, *shape):
    return (2 * torch.rand(*shape, dtype=torch.float64) - 1).to(device)


def truth(x, u):
    bump = 0.2 * torch.exp(-0.5 * x.square().sum(-1, keepdim=True))
    return drift(x) + input_matrix(x)[..., 0] * (u + bump)


def problem(device, count=40):
    nominal = ControlAffineSystem(drift, input_matrix, 2, 1, dtype=torch.float64, device=device)
    kernel = ControlAffineKernel(rbf(0.04), [rbf(0.001)], state_dim=2)
    x, u = 1.5 * uniform(device, count, 2), uniform(device, count, 1)
    return DynamicsPrior(nominal, kernel, 1e-4, RKHSBound(1.5, 0.01), outputs=[1]), Samples(x, u, truth(x, u))


def learned(device):
    prior, samples = problem(device)
    return prior.condition(samples, max_iterations=30)


def parts(decision):
    return decision.input, decision.status, decision.margin


def call_learned_dynamics(device):
    (prior, samples), x = problem(device), uniform(device, 4, 2)
    dynamics, stream = prior.condition(samples, max_iterations=30), DynamicsStream(prior, 20, forget="redundant")
    yield dynamics.predict(x).at(x[:, :1]), dynamics.beta, stream.update(samples).predict(x).mean
    yield learned("cpu").to(device, torch.float64).predict(x).mean
    for sigma in ("combined", "split", "agnostic"):
        yield predict(dynamics.posterior, torch.cat([x, x[:, :1]], -1), sigma)
        yield predict_affine(dynamics.posterior, x, sigma).mean
    yield CalibratedBound().updated([0.5], [0.1]).beta(dynamics.posterior).tolist()
    yield simulate(truth, policy, x, step=0.1, steps=3)


@within(5e-2)
def call_identification(device):
    inputs = iter(uniform(device, 40, 1, 1))
    held = []
    states = simulate(
        truth,
        lambda x: held.append(0.3 * next(inputs) + policy(x)) or held[-1],
        uniform(device, 1, 2),
        step=0.1,
        steps=40,
    )
    times = 0.1 * torch.arange(40, dtype=torch.float64, device=device)
    samples = Samples.from_trajectory(times, states[:-1, 0], torch.cat(held))
    yield samples.derivatives
    prior = DynamicsPrior.fit(problem(device)[0].nominal, samples, outputs=[1])
    yield prior.condition(samples).predict(samples.states[:3]).at(samples.inputs[:3])[0]


def call_controllers(device):
    dynamics, x = learned("cpu"), 0.4 * uniform(device, 3, 2)
    clf, position = (
        Lyapunov(lyapunov, penalty=10.0),
        Barrier(lambda x: x[:, 0].abs() - 1, (2.0, 3.0), relative_degree=2),
    )
    for controller in (
        SOCPController(dynamics, clf, Barrier(speed_limit), position, limits=LIMITS, weight=[2.0]),
        SOCPController(dynamics, Barrier(speed_limit), limits=LIMITS, sample_time=0.02),
        SOCPController(dynamics, Passivity(lyapunov, lambda x: x[:, 1:])),
        QPController(dynamics.nominal, clf, limits=LIMITS),
        SontagController(dynamics, Lyapunov(lyapunov)),
    ):
        controller.to(device).load_state_dict(controller.state_dict())
        yield parts(controller(x, x[:, :1])), controller.for_loop()(x[0], x[0, :1]).input.tolist()
    yield controller.for_loop(frozen=True)(x[0], x[0, :1]).input.tolist(), sontag(x[:, 0], x)


def call_online_filter(device):
    (prior, samples), x = problem(device), 0.4 * uniform(device, 1, 2)
    guard = OnlineSafetyFilter(
        prior.nominal, Barrier(speed_limit), period=0.02, limits=LIMITS, prior=prior, samples=samples
    )
    for _ in range(5):
        x = x + 0.02 * truth(x, torch.as_tensor(guard(x[0], x.new_full([1], 3)), device=device)[None])
    guard.load_state_dict(guard.state_dict())
    yield x


def call_residual_for_mpc(device):
    stream, plan = StreamingGP(rbf(1.0), 1e-2, window=9), uniform("cpu", 4, 3).numpy()
    stream.update(uniform(device, 8, 2), uniform(device, 2, 8))
    for features in ([[1, 0, 0], [0, 1, 1]], lambda y: y[:, :2].sin()):
        residual = ResidualModel(stream, feature_selector=features)
        residual.record_datapoint(plan[0], [0.1, -0.1])
        yield residual.value_and_jacobian(plan), residual.current_variance


def call_models_on_arrays(device):
    nominal = ControlAffineSystem.from_numpy(lambda x: ([x[1], -x[0]], [[0.0], [1.0]]), 2, 1)
    barrier, x = Barrier.from_numpy(lambda x: x[0] - 1, relative_degree=2, rate=(2.0, 3.0)), uniform(device, 3, 2)
    yield parts(QPController(nominal, barrier, limits=LIMITS).to(device)(x, 3 * x[:, :1]))


def call_cone_programs(device):
    reference = uniform(device, 3, 2)
    constraint = ConeConstraint(uniform(device, 3, 3), 0.1 * uniform(device, 3, 1, 3, 3))
    yield parts(solve(ConeProblem([constraint], reference, limits=InputSet.box([-9, -9], [9, 9]))))


@within(1e-3)
def call_gradients_through_a_cone_program(device):
    import cvxpylayers  # noqa: F401

    reference = uniform(device, 3, 2).requires_grad_()
    constraint = ConeConstraint(uniform(device, 3, 3), 0.1 * uniform(device, 3, 1, 3, 3))
    yield torch.autograd.grad(solve_differentiably(ConeProblem([constraint], reference)).input.sum(), reference)


@within(3e-2)
def call_regions(device):
    prior, samples = problem(device)
    verifier = Verifier(prior.nominal, lyapunov, policy, DOMAIN, inner_level=0.1, tolerance=0.2)
    dynamics = prior.condition(samples)
    region = verifier.certify(dynamics)
    yield region.outer_level, region.is_proof, verifier.estimate(dynamics).outer_level
    yield smallest_budget(verifier, prior, samples, level=0.5 * region.outer_level).region.is_proof
    yield [part.isfinite() for part in next_sample(verifier, dynamics, region.outer_level)]
    yield next(explore(verifier, prior, truth, 1)).region.is_empty
    controller = SOCPController(dynamics, Lyapunov(lyapunov), limits=LIMITS)
    yield (
        Verifier.of_controller(controller, DOMAIN, inner_level=0.1, tolerance=0.5, max_evaluations=300)
        .certify()
        .is_empty
    )
