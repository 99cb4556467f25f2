"""The stream's rules for forgetting: what each keeps through a rest, how it follows a change, and what it costs."""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import partial

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from benchmarks.harness import in_turns, parse_options, print_table, timings
from gpytorch_compaware import StreamingGP

WINDOW, NOISE, LAP, REST = 150, 0.1, 250, 4000
RULES = {
    "oldest": {},
    "redundant": {"forget": "redundant"},
    "redundant, half_life=1": {"forget": "redundant", "half_life": 1.0},
}


def lap() -> Tensor:
    phase = torch.arange(LAP).double() * 2 * math.pi / LAP
    return torch.stack([2 * phase.sin(), (2 * phase).sin()], 1) + 0.05 * torch.randn(LAP, 2)


def field(x: Tensor, bump: float = 1.0) -> Tensor:
    return (2 * x[:, 0]).sin() * x[:, 1].cos() + bump * (-2 * (x - 1).square().sum(1)).exp()


def rms(predict: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, bump: float) -> float:
    return float((predict(x)[0] - field(x, bump)).square().mean().sqrt())


def errors(seed: int) -> list[tuple[float, float]]:
    """Return each rule's error on a path after a rest elsewhere, and three laps after a change, over the exact GP's."""
    torch.manual_seed(seed)
    kernel, path = RBFKernel().double(), lap()
    before, rest, after = torch.cat([lap(), lap()]), 3 + 0.1 * torch.randn(REST, 2), torch.cat([lap(), lap(), lap()])
    courses = []
    for later, bump in ((rest.double(), 1.0), (after, 0.0)):
        x, y = torch.cat([before, later]), torch.cat([field(before), field(later, bump)])
        y = y + NOISE * torch.randn(len(y))
        valid = slice(0 if bump else len(before), None)  # after a change, the exact GP is given only the new samples
        with torch.no_grad():
            factor = torch.linalg.cholesky(kernel(x[valid]).to_dense() + NOISE**2 * torch.eye(len(x[valid])))
            exact = kernel(path, x[valid]).to_dense() @ torch.cholesky_solve(y[valid, None], factor)[:, 0]
        least, ratios = float((exact - field(path, bump)).square().mean().sqrt()), []
        for options in RULES.values():
            stream = StreamingGP(kernel, NOISE**2, WINDOW, **options)
            stream.update(x, y)
            ratios.append(rms(stream.predict, path, bump) / least)
        courses.append(ratios)
    return list(zip(*courses, strict=True))


def tick_time(options: dict, device: torch.device) -> float:
    """Return the median seconds of an update and a prediction, for 3 outputs with kernels of their own and 8 inputs."""
    three = torch.Size([3])
    kernel = ScaleKernel(RBFKernel(ard_num_dims=8, batch_shape=three), batch_shape=three).to(device)
    stream, x = StreamingGP(kernel, NOISE**2, WINDOW, **options), 0.3 * torch.randn(900, 8).double().to(device)
    stream.update(x[:500], x[:500, :3].T)
    samples = iter([(row, row[:, :3].T) for row in x[500:].split(1)])

    def tick() -> None:
        point, values = next(samples)
        stream.update(point, values)
        stream.predict(point)

    return statistics.median(timings(tick, device, 400))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parse_options(parser)
    seconds = in_turns([partial(tick_time, options, arguments.device) for options in RULES.values()], 5)
    medians = torch.tensor([errors(seed) for seed in range(arguments.seeds)]).median(0).values.tolist()
    print_table(
        ["forget", "error after a rest", "error after a change", "tick"],
        (
            [name, f"{rested:.1f}", f"{changed:.1f}", f"{each * 1e6:.0f} µs"]
            for name, (rested, changed), each in zip(RULES, medians, seconds, strict=True)
        ),
    )
