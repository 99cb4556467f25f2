"""One step of a Lyapunov and barrier controller on learned dynamics, against cbfpy's step on the nominal model.

The boat of examples/lyapunov_and_barrier.py: 2 states, 2 inputs, 200 samples, f and g both learned. cbfpy is optional:
`pip install cbfpy[elastiqp]`.
"""

import argparse
import importlib.util
import os
from functools import partial

import numpy as np
import torch

from benchmarks.harness import duration, in_turns, parse_options, print_table
from benchmarks.problems import LIMIT, PENALTY, RADIUS, ROCK, Law, as_law, boat, step_time
from compaware_control import ControlLoop, QPController


def cbfpy_step(backend: str) -> Law:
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


def cbfpy_steps() -> dict[str, Law]:
    """Return cbfpy's step with each of its solvers that is installed. The first is its default."""
    backends = filter(importlib.util.find_spec, ("qpax", "elastiqp") if importlib.util.find_spec("cbfpy") else ())
    return {f"cbfpy with {backend}": cbfpy_step(backend) for backend in backends}


def on_arrays(step: ControlLoop) -> Law:
    """Return a step from an array to an array, as cbfpy's is timed."""
    return lambda state: step(state).input.numpy()


def main() -> None:
    parse_options(argparse.ArgumentParser(description=__doc__))
    torch.set_default_dtype(torch.float64)
    learned = boat()
    jobs = {
        "`controller(state)`": as_law(learned),
        "`for_loop()`": on_arrays(learned.for_loop()),
        "`for_loop(frozen=True)`": on_arrays(learned.for_loop(frozen=True)),
        "the same on the nominal model": on_arrays(boat(QPController).for_loop(frozen=True)),
        "the same with `sample_time`": on_arrays(boat(sample_time=0.1).for_loop(frozen=True)),
        **cbfpy_steps(),
    }
    seconds = in_turns([partial(step_time, law) for law in jobs.values()], 9)
    rows = ([name, duration(each), f"{each / seconds[-1]:.2f}"] for name, each in zip(jobs, seconds, strict=True))
    print_table(["step", "median time", "ratio to the last row"], rows)


if __name__ == "__main__":
    main()
