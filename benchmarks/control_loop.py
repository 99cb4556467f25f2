"""One step of a Lyapunov and barrier controller on learned dynamics, against cbfpy's step on the nominal model.

The boat of examples/lyapunov_and_barrier.py: 2 states, 2 inputs, 200 samples, f and g both learned. cbfpy is optional:
`pip install cbfpy[elastiqp]`.
"""

import argparse
import importlib.util
import os
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from benchmarks.harness import duration, in_turns, parse_options, print_table
from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    FixedBound,
    InputSet,
    Lyapunov,
    QPController,
    Samples,
    SOCPController,
)
from gpytorch_compaware import ControlAffineKernel

ROCK, RADIUS, LIMIT, PENALTY = (1.5, 0.0), 0.6, 1.5, 100.0
Job = Callable[[np.ndarray], np.ndarray]


def controller(kind: type[SOCPController], **options: float) -> SOCPController:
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


def cbfpy_step(backend: str) -> Job:
    """Return cbfpy's compiled step for the nominal problem, with the settings that its README gives for a CPU."""
    os.environ |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax
    import jax.numpy as jnp
    from cbfpy import CLFCBF, CLFCBFConfig

    class Boat(CLFCBFConfig):
        def f(self, z: jax.Array) -> jax.Array:
            return jnp.zeros(2)

        def g(self, z: jax.Array) -> jax.Array:
            return jnp.eye(2)

        def h_1(self, z: jax.Array) -> jax.Array:
            return jnp.sum((z - jnp.array(ROCK)) ** 2, keepdims=True) - RADIUS**2

        def V_1(self, z: jax.Array, z_des: jax.Array) -> jax.Array:
            return jnp.sum(z**2, keepdims=True)

        def alpha(self, h: jax.Array) -> jax.Array:
            return 3 * h

        def gamma(self, v: jax.Array) -> jax.Array:
            return 1.5 * v

    config = Boat(2, 2, [-LIMIT] * 2, [LIMIT] * 2, clf_relaxation_penalty=PENALTY, backend=backend)
    law, goal = CLFCBF.from_config(config), np.zeros(2)
    step = jax.jit(lambda z: law.controller(z, goal))
    return lambda state: np.asarray(step(state))


def as_job(call: Callable) -> Job:
    return lambda state: call(torch.from_numpy(state)).input.numpy()


def median_step(job: Job, states: np.ndarray) -> float:
    seconds = []
    for state in states:
        start = time.perf_counter()
        job(state)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def main() -> None:
    parse_options(argparse.ArgumentParser(description=__doc__))
    torch.set_default_dtype(torch.float64)
    learned = controller(SOCPController)
    jobs = {"`controller(state)`": as_job(learned)}
    if hasattr(learned, "for_loop"):  # so that this also times an earlier release
        jobs["`for_loop()`"] = as_job(learned.for_loop())
        jobs["`for_loop()`, nominal model"] = as_job(controller(QPController).for_loop())
        jobs["`for_loop()`, with `sample_time`"] = as_job(controller(SOCPController, sample_time=0.1).for_loop())
    for backend in ("qpax", "elastiqp"):
        if importlib.util.find_spec("cbfpy") and importlib.util.find_spec(backend):
            jobs[f"cbfpy with {backend}, nominal model"] = cbfpy_step(backend)
    # States round the rock, where the Lyapunov condition always binds and the barrier often does.
    random = np.random.default_rng(0)
    angles, radii = random.uniform(0, 2 * np.pi, 40), random.uniform(0.65, 1.2, (40, 1))
    states = ROCK + radii * np.stack([np.cos(angles), np.sin(angles)], -1)
    seconds = in_turns([lambda job=job: median_step(job, states) for job in jobs.values()], 9)
    rows = ([name, duration(each), f"{each / seconds[-1]:.2f}"] for name, each in zip(jobs, seconds, strict=True))
    print_table(["step", "median time", "ratio to the last row"], rows)


if __name__ == "__main__":
    main()
