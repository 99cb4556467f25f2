"""The problems of the speed benchmarks, written only with names that version 0.1 has too.

Run as a script, this times them on whichever version it imports: it reads a job's name from each line of its input,
and answers with the seconds. `benchmarks.speedups` uses that to time two versions in turns.
"""

import argparse
import copy
import gc
import itertools
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    InputSet,
    Lyapunov,
    Samples,
    SOCPController,
)
from gpytorch_compaware import ControlAffineKernel, StreamingGP
from gpytorch_compaware.operators import TiledKernelOperator

OUTPUTS, WIDTH, NOISE, RANK, TICKS = torch.Size([3]), 15, 1e-2, 64, 320
ROCK, RADIUS, LIMIT, PENALTY = (1.5, 0.0), 0.6, 1.5, 100.0

Job = Callable[[], object]
Law = Callable[[np.ndarray], np.ndarray]


class Problem:
    """A smooth function of 15 inputs that wander along a smooth path, sampled with noise."""

    def __init__(self, window: int, options: argparse.Namespace) -> None:
        generator = torch.Generator().manual_seed(0)
        phase = torch.arange(window + 2 * TICKS).unsqueeze(-1) * (0.005 + 0.03 * torch.rand(3, generator=generator))
        x = torch.cat([phase.sin(), phase.cos()], -1) @ torch.randn(6, WIDTH, generator=generator) / 3**0.5
        truth = (torch.randn(3, WIDTH, generator=generator) @ x.T / WIDTH**0.5).sin()
        y = truth + NOISE**0.5 * torch.randn(truth.shape, generator=generator)
        self.x, self.y, self.truth = (tensor.to(options.device, options.dtype) for tensor in (x, y, truth))
        self.window, self.device = window, options.device
        self.kernel = ScaleKernel(RBFKernel(ard_num_dims=WIDTH, batch_shape=OUTPUTS), batch_shape=OUTPUTS).to(self.x)
        self.kernel.base_kernel.lengthscale = torch.tensor([5.5, 6.0, 6.5]).to(self.x).view(3, 1, 1).expand(3, 1, WIDTH)
        self.kernel.outputscale = 1.0

    def sample(self, i: int) -> tuple[Tensor, Tensor]:
        return self.x[i : i + 1], self.y[:, i : i + 1]

    def ticks(self, learner: Any, means: list[Tensor]) -> Job:
        """Return a job that learns the next sample after the first window, and appends the mean at the one after."""
        steps = itertools.pairwise([self.sample(i) for i in range(self.window, self.window + TICKS + 1)])

        def tick() -> None:
            sample, (following, _) = next(steps)
            learner.update(*sample)
            means.append(learner.predict(following)[0])

        return tick

    def stream(self) -> StreamingGP:
        stream = StreamingGP(self.kernel, NOISE, self.window, RANK)
        stream.update(self.x[: self.window], self.y[:, : self.window])
        return stream


def tiled_product(kernel: Kernel, x: Tensor, rhs: Tensor) -> Tensor:
    return TiledKernelOperator.from_lazy(kernel(x)) @ rhs


def boat(kind: type[SOCPController] = SOCPController, **options: float) -> SOCPController:
    """Return the controller of examples/lyapunov_and_barrier.py: 2 states, 2 inputs, 200 samples, f and g learned."""
    rock, identity = torch.tensor(ROCK), torch.eye(2)
    nominal = ControlAffineSystem(torch.zeros_like, lambda x: identity.expand(len(x), 2, 2), 2, 2)
    x, u = torch.rand(200, 2) * torch.tensor([4, 3]) - torch.tensor([0.5, 1.5]), 3 * torch.rand(200, 2) - 1.5
    rates = 0.9 * u + torch.tensor([-0.3, -0.7]) * torch.exp(-0.5 * (x - rock).square().sum(-1, keepdim=True))
    drift, *gains = (
        ScaleKernel(MaternKernel().initialize(lengthscale=2.0)).initialize(outputscale=s) for s in (0.3, 0.01, 0.01)
    )
    prior = DynamicsPrior(nominal, ControlAffineKernel(drift, gains, state_dim=2), 1e-4, FixedBound(2.0))
    return kind(
        prior.condition(Samples(x, u, rates + 0.01 * torch.randn(200, 2)), max_iterations=200),
        Lyapunov(lambda x: x.square().sum(-1), rate=1.5, penalty=PENALTY),
        Barrier(lambda x: RADIUS**2 - (x - rock).square().sum(-1), rate=3.0),
        limits=InputSet.box([-LIMIT] * 2, [LIMIT] * 2),
        **options,
    )


def as_law(controller: Callable) -> Law:
    return lambda state: controller(torch.from_numpy(state)).input.numpy()


def step_time(law: Law) -> float:
    """Return the median seconds at states round the rock, where the CLF always binds and the CBF often does."""
    random = np.random.default_rng(0)
    angles, radii = random.uniform(0, 2 * np.pi, 40), random.uniform(0.65, 1.2, (40, 1))
    states = ROCK + radii * np.stack([np.cos(angles), np.sin(angles)], -1)
    return statistics.median(seconds_of(partial(law, state), time.perf_counter) for state in states)


def tick_time(problem: Problem, learner: object, count: int = 96, skipped: int = 16) -> float:
    """Return the mean seconds of a copy's ticks, leaving out the first, in which the copy is not yet in the cache."""
    tick = problem.ticks(copy.deepcopy(learner), [])
    return statistics.mean([seconds_of(tick) for _ in range(skipped + count)][skipped:])


def seconds_of(job: Job, clock: Callable[[], float] = time.thread_time) -> float:
    start = clock()
    job()
    return clock() - start


@cache
def timer(name: str) -> Callable[[], float]:
    """Return the function that times a job: `product`, `controller`, or a stream's window."""
    torch.manual_seed(0)
    if name == "product":
        kernel, x = ScaleKernel(MaternKernel(1.5)).float(), torch.rand(10_000, 8).float()
        return partial(seconds_of, partial(tiled_product, kernel, x, torch.randn(10_000, 1).float()))
    if name == "controller":
        controller = boat()
        return partial(step_time, as_law(controller.for_loop() if hasattr(controller, "for_loop") else controller))
    problem = Problem(int(name), argparse.Namespace(device=torch.device("cpu"), dtype=torch.float64))
    return partial(tick_time, problem, problem.stream())


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    gc.freeze()
    with torch.no_grad():
        for line in sys.stdin:
            print(timer(line.strip())(), flush=True)
