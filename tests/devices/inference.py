"""The public calls of `gpytorch_compaware`. Random numbers are drawn on the CPU, so that each device gets the same."""

import copy
import io

import gpytorch
import torch
from gpytorch import kernels

from gpytorch_compaware import (
    ComputationAwareELBO,
    ControlAffineKernel,
    ControlAffineMean,
    NearestNeighbourMLL,
    Predictor,
    Solver,
    StreamingGP,
    calibrate,
    condition,
    fit,
    make_computation_aware,
    policies,
)
from gpytorch_compaware.archive import load_archive
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.operators import TiledKernelOperator
from tests.devices.calls import within
from tests.inference.oracle import Aware, Stock, matern, observations, points, two_tasks
from tests.inference.policies.examples import POLICIES, N

KERNELS = [
    lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)) + kernels.LinearKernel(),
    lambda: kernels.PeriodicKernel(active_dims=[0]) * kernels.RQKernel(),
    lambda: kernels.CosineKernel(active_dims=[1]) + kernels.ConstantKernel(),
    lambda: ControlAffineKernel(kernels.MaternKernel(1.5), [kernels.RBFKernel()], state_dim=1),
    kernels.PiecewisePolynomialKernel,  # which is outside the fast set
]


def on(device, *tensors):
    return [tensor.to(device) for tensor in tensors]


def moments(distribution):
    return distribution.mean, distribution.variance, distribution.covariance_matrix


def gradients(value, module):
    return [
        each for each in torch.autograd.grad(value, list(module.parameters()), allow_unused=True) if each is not None
    ]


def stored(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return load_archive(file)


def every_route(model, device):
    """Predict, split the variance, add data, differentiate and copy, all on a model that was made on the CPU."""
    test_x = points(5, 2).to(device, model.train_targets.dtype)
    (x,), y = model.to(device).train_inputs, model.train_targets
    yield moments(model.likelihood(model(test_x)))
    yield tuple(vars(model.uncertainty(test_x)).values())
    yield moments(model.get_fantasy_model(test_x[:2], y[:2])(test_x))
    yield torch.autograd.grad(model(test_x.requires_grad_()).variance.sum(), test_x)
    yield moments(copy.deepcopy(model)(test_x))
    yield gradients(ComputationAwareELBO(model.likelihood, model.train())(model(x), y), model)


def call_policies(device):
    for policy in POLICIES.values():
        yield from every_route(Aware(*observations(N), policy=policy(), max_iterations=17), device)


def call_matrix_free_solves(device):
    for policy in (policies.Mixed(), policies.BlockSparse(N, 12)):
        yield from every_route(Aware(*observations(N), policy=policy, max_iterations=17, memory_budget=0), device)


def call_kernels_in_both_precisions(device):
    for kernel in KERNELS:
        for dtype in (torch.float32, torch.float64):
            yield from every_route(Aware(*observations(N, dtype=dtype), kernel=kernel()), device)


def call_other_models(device):
    (x, y), test_x = observations(N), points(5, 2).to(device)
    fixed = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.02 + points(N) / 10, learn_additional_noise=True)
    mean = ControlAffineMean(lambda x: x[..., 0], lambda x: x.cos(), state_dim=1)
    for model in (
        Aware(x, y, fixed, mean=mean, max_iterations=9),
        Aware(x, y, time_budget=60.0),
        Aware(*observations(N, batch_shape=(3,)), kernel=matern(batch_shape=(3,)), max_iterations=9),
        two_tasks(x, torch.stack([y, -y], -1), max_iterations=9),
        make_computation_aware(Stock(x, y), max_iterations=9),
    ):
        model.to(device).load_state_dict(stored(model.state_dict()))
        yield moments(model(test_x)), model.solve().actions, model(test_x).rsample().isfinite()
    with gpytorch.settings.observation_nan_policy("mask"):
        yield moments(Aware(x, y.where(y > 0, torch.nan), max_iterations=9).to(device)(test_x))


def call_neighbours(device):
    model, test_x = Aware(*observations(150), max_iterations=8, neighbours=6).to(device), points(5, 2).to(device)
    yield moments(model(test_x)), Predictor(model)(test_x)
    yield from every_route(model, device)
    yield gradients(NearestNeighbourMLL(model.likelihood, model, neighbours=6, batch_size=150)(), model)


def call_large_default_solve(device):
    model = Aware(*observations(4200, dtype=torch.float32), max_iterations=40).to(device)
    with torch.no_grad():
        yield moments(model(points(5, 2).float().to(device)))[:2]


@within(2e-2)
def call_fit_and_predictor(device):
    model, test_x = Aware(*observations(60)).to(device), points(5, 2).to(device)
    yield fit(model, max_steps=3).loss, Predictor(model.eval())(test_x), Predictor(model.cpu()).to(device)(test_x)


def call_calibration(device):
    model, test_x = Aware(*observations(60)).to(device), points(5, 2).to(device)
    yield calibrate(model).predict(test_x), calibrate(model, *on(device, *observations(30))).predict(test_x)


def call_conditioning(device):
    for kernel in KERNELS:
        x, y, test_x = on(device, *observations(N), points(5, 2))
        posterior = condition(kernel().double().to(device), x, y, 0.1, max_iterations=9)
        yield posterior.predict(test_x), posterior.linearise(test_x), posterior.uncertainty(test_x).computational
        yield posterior.to("cpu").to(device).predict(test_x), posterior.belief.weights


def call_solver_and_operators(device):
    kernel, (x, y) = matern().to(device), on(device, *observations(N))
    solver = Solver(kernel(x).add_jitter(0.1), y)
    yield solver.run(max_iterations=9).residual, solver.belief.weights
    yield freeze(kernel)(x, x), TiledKernelOperator.from_lazy(kernel(x)) @ y.unsqueeze(-1)


def call_streams(device):
    for options in (
        {"window": 12},
        {"window": 12, "forget": "redundant", "half_life": 1.0},
        {"window": 60, "rank": 32},
    ):
        x, y = on(device, points(80, 2), observations(80, batch_shape=(3,))[1])
        stream = StreamingGP(matern(1.0, (3,)), 0.1, **options)  # whose kernel stays on the CPU
        stream.update(x[:60], y[:, :60])
        for i in range(60, 80):
            stream.update(x[i : i + 1], y[:, i : i + 1])
        yield stream.predict(x[:4]), stream.linearise(x[:4])
        stream.set_hyperparameters(matern(0.8, (3,)), 0.2)
        stream.refine()
        restored = StreamingGP(matern(1.0, (3,)), 0.1, **options)
        restored.load_state_dict(stream.state_dict())
        yield restored.posterior().predict(x[:4])


@within(1e-3)
def call_botorch(device):
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.sampling import SobolQMCNormalSampler

    x, y, candidates = on(device, *observations(N), points(3, 2, 2))
    model = make_computation_aware(SingleTaskGP(x, y.unsqueeze(-1)), max_iterations=9)
    value = qLogExpectedImprovement(model, y.max(), SobolQMCNormalSampler(torch.Size([8]), seed=0))
    yield torch.autograd.grad(value(candidates.requires_grad_()).sum(), candidates)
    yield model.posterior_uncertainty(x[:3]).computational
