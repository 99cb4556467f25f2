"""A learned residual in MPC: the cost of linearising it, and of a whole step with IPOPT.

The plant is a planar quadrotor with six states and two inputs, in a wind that its model lacks. The GP has three
outputs, each with its own RBF kernel, and 200 samples. The horizon has 30 stages.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi
import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel

from benchmarks.harness import duration, in_turns, median_time, parse_options, print_table
from compaware_control.mpc import ResidualModel
from compaware_control.mpc.casadi import LinearisedResidual, SymbolicResidual
from gpytorch_compaware import StreamingGP

STEP, HORIZON, SAMPLES, NOISE, GRAVITY, HEIGHT_LIMIT, BETA = 0.05, 30, 200, 1e-6, 9.81, 0.65, 2.0
OUTPUTS = torch.Size([3])


def nominal(y: Any) -> Any:
    """Return the next [x, z, pitch] and their rates, for a row that ends in the thrust less hover and the torque."""
    thrust = GRAVITY + y[6]
    return y[:6] + STEP * casadi.vertcat(y[3:6], thrust * casadi.sin(y[2]), thrust * casadi.cos(y[2]) - GRAVITY, y[7])


def wind(y: Any) -> Any:
    """Return what a step of the plant adds to the three rates."""
    return STEP * np.stack([np.cos(y[..., 1]) - 0.4 * y[..., 3], np.sin(y[..., 0]) - 0.4 * y[..., 4], -y[..., 2]], -1)


def new_kernel() -> Kernel:
    kernel = ScaleKernel(RBFKernel(ard_num_dims=8, batch_shape=OUTPUTS), batch_shape=OUTPUTS).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = 0.1**2, 4.0
    return kernel


def trained(y: Any) -> StreamingGP:
    stream = StreamingGP(new_kernel(), NOISE, window=SAMPLES)
    stream.update(torch.tensor(y), torch.tensor(wind(y)).T)
    return stream


class CachedExactGP(gpytorch.models.ExactGP):
    """The peer: GPyTorch with its caches, differentiated by autograd."""

    def __init__(self, y: Any) -> None:
        constraint = gpytorch.constraints.GreaterThan(NOISE / 10)
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
            3, has_task_noise=False, noise_constraint=constraint
        )
        super().__init__(torch.tensor(y), torch.tensor(wind(y)), likelihood.double().initialize(noise=NOISE))
        self.kernel = new_kernel()
        self.eval().requires_grad_(False)

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(x.new_zeros(3, len(x)), self.kernel(x)))

    def linearise(self, y: Any) -> tuple[Any, ...]:
        points = torch.tensor(y, requires_grad=True)
        with gpytorch.settings.fast_pred_var(), gpytorch.settings.fast_computations(covar_root_decomposition=False):
            prediction = self.likelihood(self(points))
            rows = [torch.autograd.grad(each, points, retain_graph=True)[0] for each in prediction.mean.sum(0)]
            return prediction.mean.detach().numpy(), torch.stack(rows).numpy(), prediction.variance.detach().numpy()


class BatchedExactGP(gpytorch.models.ExactGP):
    """A stronger peer: the outputs stay a batch with inputs of their own, so one backward pass serves them all."""

    def __init__(self, y: Any) -> None:
        constraint = gpytorch.constraints.GreaterThan(NOISE / 10)
        likelihood = (
            gpytorch.likelihoods.GaussianLikelihood(noise_constraint=constraint).double().initialize(noise=NOISE)
        )
        super().__init__(torch.tensor(y).expand(3, -1, -1), torch.tensor(wind(y)).T, likelihood)
        self.kernel = new_kernel()
        self.eval().requires_grad_(False)

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))

    def linearise(self, y: Any) -> tuple[Any, ...]:
        points = torch.tensor(y).repeat(3, 1, 1).requires_grad_()
        with gpytorch.settings.fast_pred_var(), gpytorch.settings.fast_computations(covar_root_decomposition=False):
            prediction = self(points)
            [jacobian] = torch.autograd.grad(prediction.mean.sum(), points)
            return prediction.mean.detach().numpy().T, jacobian.numpy(), prediction.variance.detach().numpy().T + NOISE


def linearisation(data: Any, y: Any) -> list[list[str]]:
    stream, points = trained(data), torch.tensor(y)
    residual, peers = ResidualModel(stream), (CachedExactGP(data), BatchedExactGP(data))
    for peer in peers:
        for ours, theirs in zip(residual.linearise(y), peer.linearise(y), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)
    posterior = stream.posterior()
    jobs: dict[str, Callable[[], object]] = {
        "ExactGP with autograd, multitask": partial(peers[0].linearise, y),
        "ExactGP with autograd, batched": partial(peers[1].linearise, y),
        "`ResidualModel.value_and_jacobian`": partial(residual.value_and_jacobian, y),
        "`StreamingGP.linearise`": partial(stream.linearise, points),
        "`Posterior.linearise`": partial(posterior.linearise, points),
        "`StreamingGP.predict`": partial(stream.predict, points),
        "`Posterior.predict`": partial(posterior.predict, points),
    }
    times = in_turns([partial(median_time, job, points.device, 10) for job in jobs.values()], 15)
    return [[name, duration(each), f"{min(times[:2]) / each:.1f}"] for name, each in zip(jobs, times, strict=True)]


def closed_loop(form: str, data: Any) -> Iterator[tuple[float, float, float]]:
    """Yield each step's seconds, cost and height. The seconds include learning and linearising."""
    residual = ResidualModel(trained(data))
    tangent = LinearisedResidual(residual, 8)
    whole = SymbolicResidual(residual, 8) if form == "symbolic" else None
    kind = casadi.MX if whole else casadi.SX  # which keeps one copy of the sum over the samples
    rows, start, goal = kind.sym("rows", 8, HORIZON + 1), kind.sym("start", 6), kind.sym("goal", 2)
    stages = kind.sym("stages", tangent.size, 0 if form == "nominal" else HORIZON)
    shared = kind.sym("shared", whole.size if whole else 0)
    mean, deviation = tangent.function(rows[:, :-1], stages) if stages.numel() else (kind.zeros(3, HORIZON),) * 2
    mean = whole.function(rows[:, :-1], shared) if whole else mean
    point = casadi.SX.sym("point", 8)
    ahead = casadi.Function("nominal", [point], [nominal(point)])(rows[:, :-1])
    gaps = casadi.veccat(rows[:6, 0] - start, rows[:6, 1:] - ahead - casadi.vertcat(kind.zeros(3, HORIZON), mean))
    excess = rows[1, 2:] + BETA * STEP * deviation[1, :-1] - HEIGHT_LIMIT
    cost = casadi.sumsqr(rows[:2, :] - goal) + 0.05 * casadi.sumsqr(rows[2:, :])
    problem = {"x": casadi.vec(rows), "p": casadi.veccat(start, goal, stages, shared), "f": cost}
    problem["g"] = casadi.veccat(gaps, excess[1:])
    solver = casadi.nlpsol("mpc", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    lower = np.r_[np.zeros(gaps.numel()), np.full(excess.numel() - 1, -np.inf)]
    plan, x, target = np.zeros((HORIZON + 1, 8)), np.zeros(6), np.array([1.0, 0.7])
    while True:
        began = time.perf_counter()
        plan[0, :6], parameters = x, [x, target]
        parameters += [tangent.parameters(plan[:-1]).ravel("F")] if stages.numel() else []
        parameters += [whole.parameters()] if whole else []
        solution = solver(x0=plan.ravel(), p=np.concatenate(parameters), lbg=lower, ubg=0)["x"].full().reshape(-1, 8)
        y, plan = solution[0], np.r_[solution[1:], solution[-1:]]
        if stages.numel():
            residual.record_datapoint(y, wind(y))
        seconds = time.perf_counter() - began
        if not solver.stats()["success"]:
            raise RuntimeError(f"IPOPT failed on the {form} model.")
        x = nominal(casadi.DM(y)).full().ravel() + np.r_[0, 0, 0, wind(y)]
        yield seconds, np.square(y[:2] - target).sum() + 0.05 * np.square(y[2:]).sum(), x[1]


def steps(forms: list[str], data: Any, count: int) -> list[list[str]]:
    loops = [closed_loop(form, data) for form in forms]
    records = np.array([[next(loop) for loop in loops] for _ in range(count)])  # in turns
    times = [statistics.median(each) for each in records[..., 0].T]
    return [
        [form, duration(each), f"{each / times[0]:.2f}", f"{record[:, 1].sum():.2f}", f"{record[:, 2].max():.3f}"]
        for form, each, record in zip(forms, times, records.transpose(1, 0, 2), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--symbolic", action="store_true", help="also fly the whole mean, at about a second a step")
    options, rng = parse_options(parser), np.random.default_rng(0)
    data = rng.normal(size=(SAMPLES, 8))
    print_table(["30 points", "time", "times faster than the peer"], linearisation(data, rng.normal(size=(HORIZON, 8))))
    header = ["model", "step", "times the nominal", "closed-loop cost", f"top height, limit {HEIGHT_LIMIT}"]
    print_table(header, steps(["nominal", "linearised"] + ["symbolic"] * options.symbolic, data, options.steps))


if __name__ == "__main__":
    main()
