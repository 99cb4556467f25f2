"""From a noisy log to learned dynamics: how good are the derivatives, and does the fitted bound hold?

Each plant is logged under feedback on its noisy state, plus a held random signal, at uneven times with lost rows. The
bound is tested against the true dynamics, on the states of a second log and with inputs drawn apart from them.
If the logs of a real double pendulum are there (docs/data.md), a fit to each is also tested on the other three.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal import savgol_filter
from torch import Tensor

from benchmarks.harness import DATA, print_table
from compaware_control import ControlAffineSystem, DynamicsPrior, Samples, simulate


@dataclass(frozen=True)
class Plant:
    """A system whose second state is learned. `noise` is of each state, and `dither` of the input."""

    true: ControlAffineSystem
    nominal: ControlAffineSystem
    feedback: Callable[[Tensor], Tensor]
    start: tuple[float, float]
    interval: float
    noise: tuple[float, float]
    dither: float


def second_order(first: Callable, second: Callable, gain: Callable) -> ControlAffineSystem:
    """Return the system whose input acts on the second of two states. Each function takes both states."""
    return ControlAffineSystem(
        lambda x: torch.stack([first(*x.mT), second(*x.mT)], -1),
        lambda x: torch.stack([0 * x[:, 0], gain(*x.mT) + 0 * x[:, 0]], -1)[..., None],
        2,
        1,
        dtype=torch.float64,
    )


PLANTS = {
    "cruise control": Plant(
        second_order(lambda _, v: 20 - v, lambda _, v: -(250 + 5 * v + 0.4 * v**2) / 2000, lambda *_: 1 / 2000),
        second_order(lambda _, v: 20 - v, lambda _, v: 0 * v, lambda *_: 1 / 1600),
        lambda x: 60 * (x[:, :1] - 50) + 300 * (20 - x[:, 1:]) + 500,
        (50.0, 20.0),
        0.1,
        (0.05, 0.02),
        2000.0,
    ),
    "pendulum": Plant(
        second_order(lambda _, w: w, lambda q, w: -12 * q.sin() - 0.5 * w * w.abs(), lambda q, _: 3 + q.cos()),
        second_order(lambda _, w: w, lambda q, _: -9 * q, lambda *_: 3.0),
        lambda x: -0.3 * x[:, 1:],
        (0.5, 0.0),
        0.02,
        (0.002, 0.01),
        2.0,
    ),
}


def log(plant: Plant, seeds: int, rows: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return the times, noisy states and inputs of some runs, which share their uneven times."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    lengths = plant.interval * (1 + 0.1 * normal(rows).clamp(-2, 2))
    signals = plant.dither * normal(rows // 10 + 1, seeds, 1).repeat_interleave(10, 0)
    state, states, inputs = lengths.new_tensor(plant.start).expand(seeds, 2), [], []
    for length, signal in zip(lengths.tolist(), signals, strict=False):
        states.append(state + state.new_tensor(plant.noise) * normal(seeds, 2))
        inputs.append(plant.feedback(states[-1]) + signal)
        state = simulate(plant.true, lambda _: inputs[-1], state, step=length, steps=1)[-1]
    parts = (lengths.cumsum(0) - lengths).expand(seeds, -1), torch.stack(states, 1), torch.stack(inputs, 1)
    return [tuple(part[seed, kept] for part in parts) for seed, kept in enumerate(normal(seeds, rows) < 2.3)]


def label_error(plant: Plant, samples: Samples) -> float:
    """Return the RMS error of the derivatives of the second state."""
    return float((samples.derivatives - plant.true(samples.states, samples.inputs))[:, 1].square().mean().sqrt())


def filtered_error(plant: Plant, times: Tensor, states: Tensor, inputs: Tensor) -> float:
    """Return the error of a Savitzky-Golay derivative, with the window and degree that the truth shows to be best."""

    def error(window: int, degree: int) -> float:
        steps, ticks = (savgol_filter(each, window, degree, deriv=1, axis=0) for each in (states, times[:, None]))
        return label_error(plant, Samples(states, inputs, torch.from_numpy(steps / ticks)))

    return min(error(window, degree) for window in (3, 5, 7, 9, 13, 21) for degree in (2, 4) if degree < window)


def outcome(plant: Plant, run: tuple[Tensor, Tensor, Tensor], states: Tensor) -> list[float]:
    start = time.process_time()
    samples = Samples.from_trajectory(*run)
    dynamics = DynamicsPrior.fit(plant.nominal, samples, outputs=[1]).condition(samples)
    seconds = time.process_time() - start
    inputs = torch.from_numpy(np.random.default_rng(0).uniform(-2, 2, (len(states), 1))) * plant.dither
    mean, std = (each[:, 1] for each in dynamics.predict(states).at(inputs))
    truth, nominal = (system(states, inputs)[:, 1] for system in (plant.true, plant.nominal))
    sizes = (float(each.square().mean().sqrt()) for each in (nominal - truth, mean - truth, dynamics.beta[1] * std))
    covered = float(((mean - truth).abs() <= dynamics.beta[1] * std).double().mean())
    return [label_error(plant, samples), filtered_error(plant, *run), *sizes, covered, seconds]


def double_pendulum(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f and g of the DFKI's double pendulum, from its published parameters and without friction."""
    (m1, m2), length, (c1, c2), (i1, i2), rotor, gear = (
        (0.6417, 0.5639),
        0.2,
        (0.2, 0.3213),
        (0.02671, 0.05388),
        9.937e-5,
        6,
    )
    (q1, q2, v1, v2), coupling = x, m2 * length * c2
    cross = i2 + coupling * np.cos(q2) - gear * rotor
    first = i1 + i2 + m2 * length**2 + 2 * coupling * np.cos(q2) + (gear**2 + 1) * rotor
    inverse = np.linalg.inv([[first, cross], [cross, i2 + gear**2 * rotor]])
    gravity = -9.81 * (m2 * c2 * np.sin(q1 + q2) + np.array([(m1 * c1 + m2 * length) * np.sin(q1), 0]))
    coriolis = coupling * np.sin(q2) * np.array([v2 * (2 * v1 + v2), -(v1**2)])
    return np.r_[v1, v2, inverse @ (gravity + coriolis)], np.vstack([np.zeros((2, 2)), inverse])


def real_runs() -> Iterator[list[object]]:
    """Yield, for a fit to each real run, how its bound does on the measured accelerations of the others."""
    nominal = ControlAffineSystem.from_numpy(double_pendulum, 4, 2)
    logs = [np.loadtxt(each, delimiter=",", skiprows=1) for each in sorted(DATA.glob("robots/double_pendulum_*.csv"))]
    runs = [Samples.from_trajectory(rows[:, 0], rows[:, 1:5], rows[:, 5:]) for rows in logs]
    for index, fitted in enumerate(runs):
        dynamics, covered, bounds, errors = DynamicsPrior.fit(nominal, fitted, [2, 3]).condition(fitted), [], [], []
        for other in runs[:index] + runs[index + 1 :]:
            mean, std = dynamics.predict(other.states).at(other.inputs)
            bounds.append((dynamics.beta * std)[:, 2:])
            errors.append((other.derivatives - nominal(other.states, other.inputs))[:, 2:].abs())
            covered += ((other.derivatives - mean)[:, 2:].abs() <= bounds[-1]).double().mean(0).tolist()
        ratio = torch.cat(bounds).median(0).values / torch.cat(errors).quantile(0.99, 0)
        yield [index, f"{min(covered):.1%}", *(f"{each:.2f}" for each in ratio)]


def conditioning() -> Iterator[list[object]]:
    """Yield the CPU seconds that `condition` takes, for more and more samples of the double pendulum."""
    nominal, rng = ControlAffineSystem.from_numpy(double_pendulum, 4, 2), np.random.default_rng(0)
    x, u = torch.from_numpy(rng.normal(size=(20_000, 6))).split([4, 2], 1)
    measured = nominal(x, 0.8 * u - 0.1 * x[:, 2:].tanh()) + 0.1 * torch.from_numpy(rng.normal(size=x.shape))
    prior = DynamicsPrior.fit(nominal, Samples(x[:200], u[:200], measured[:200]), [2, 3])
    for count in (5_000, 20_000):
        began = time.process_time()
        prior.condition(Samples(x[:count], u[:count], measured[:count]))
        yield [count, f"{time.process_time() - began:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows = parser.parse_args().seeds, []
    for name, plant in PLANTS.items():
        *runs, (_, states, _) = log(plant, seeds + 1, 1500)
        columns = list(zip(*(outcome(plant, run, states) for run in runs), strict=True))
        rows.append([name, *(f"{statistics.median(column):.3g}" for column in columns), f"{min(columns[-2]):.3g}"])
    print(f"Medians over {seeds} logs of 1,500 rows. Errors are RMS, in the unit of the second state's derivative.\n")
    errors = ["label error", "Savitzky-Golay", "nominal error", "learned error", "bound"]
    print_table(["plant", *errors, "covered", "CPU seconds", "least covered"], rows)
    bounds = [f"median bound / the model's 99 % error, joint {joint}" for joint in (1, 2)]
    print_table(["real run that was fitted", "least share covered", *bounds], real_runs())
    print_table(["samples", "CPU seconds to condition"], conditioning())


if __name__ == "__main__":
    main()
