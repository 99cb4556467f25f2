"""The stream beside GPyTorch's ExactGP and beside an exact GP with rank-one Cholesky updates.

The job is one update and one prediction, for 3 outputs with hyperparameters of their own and 15 inputs. Our times are
means over many samples, so they include the compressions that only some samples pay for.
"""

import argparse
import contextlib
import copy
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import gpytorch
import numpy as np
import torch
from scipy.linalg.blas import dtpsv
from scipy.linalg.lapack import dtpqrt
from torch import Tensor

from benchmarks.harness import duration, in_turns, median_time, parse_options, print_table, timings
from benchmarks.problems import NOISE, OUTPUTS, TICKS, Problem
from gpytorch_compaware import compiled
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.streaming import RankWarning

LARGEST_EXACT = 6000


def run(problem: Problem, learner: object, ticks: int = TICKS) -> tuple[list[float], Tensor]:
    """Return the seconds of each update and prediction after the first window, and the errors."""
    means: list[Tensor] = []
    seconds = timings(problem.ticks(learner, means), problem.device, ticks)
    return seconds, torch.cat(means, -1) - problem.truth[:, problem.window + 1 : problem.window + ticks + 1]


class RankOneGP:
    """An exact GP whose Cholesky factor grows by a row for each sample. It is spared the cost of forgetting."""

    def __init__(self, problem: Problem, ticks: int) -> None:
        self.kernel, self.size = freeze(problem.kernel), problem.window
        self.x, x, y = problem.x[: self.size + ticks].clone(), problem.x[: self.size], problem.y[:, : self.size + ticks]
        covariance = self.kernel(x, x)
        covariance.diagonal(dim1=1, dim2=2).add_(NOISE)
        # Rows not yet reached are those of the identity, so that solves run on the whole buffer without a copy.
        self.factor = torch.diag_embed(torch.ones_like(y))
        self.factor[:, : self.size, : self.size] = torch.linalg.cholesky(covariance)
        self.whitened = torch.linalg.solve_triangular(self.factor, y.unsqueeze(-1), upper=False)
        self.whitened[:, self.size :] = 0

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = torch.zeros_like(self.whitened)
        cross[:, : self.size] = self.kernel(x, self.x[: self.size]).mT
        row = torch.linalg.solve_triangular(self.factor, cross, upper=False)
        return row, (row * self.whitened).sum(1), self.kernel.diagonal(x) - row.square().sum(1)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._project(x)[1:]

    def update(self, x: Tensor, y: Tensor) -> None:
        row, mean, variance = self._project(x)
        row[:, self.size] = (variance + NOISE).sqrt()
        self.x[self.size], self.factor[:, self.size] = x, row[..., 0]
        self.whitened[:, self.size] = (y - mean) / row[:, self.size]
        self.size += 1


class PackedRankOneGP:
    """The same GP in NumPy, with its kernel written out and its factor packed for BLAS. The strongest simple peer."""

    def __init__(self, start: RankOneGP) -> None:
        self.size, self.x = start.size, start.x.double().numpy().T.copy()
        self.exponent = -0.5 * start.kernel.base.precision[:, 0].double().numpy()
        self.whitened = start.whitened[..., 0].double().numpy().copy()
        lower = np.tri(self.x.shape[1], dtype=bool)
        self.factors = [factor.double().numpy()[lower] for factor in start.factor]

    def _project(self, x: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n = self.size
        rows = np.exp(self.exponent @ np.square(self.x[:, :n] - x.numpy().T))
        for factor, row in zip(self.factors, rows, strict=True):
            dtpsv(n, factor, row, trans=1, overwrite_x=True)
        return rows, np.einsum("ij,ij->i", rows, self.whitened[:, :n]), 1 - np.einsum("ij,ij->i", rows, rows)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        _, mean, variance = self._project(x)
        return torch.from_numpy(mean[:, None]), torch.from_numpy(variance[:, None])

    def update(self, x: Tensor, y: Tensor) -> None:
        (rows, mean, variance), n = self._project(x), self.size
        pivots, start = np.sqrt(variance + NOISE), n * (n + 1) // 2
        for factor, row, pivot in zip(self.factors, rows, pivots, strict=True):
            factor[start : start + n], factor[start + n] = row, pivot
        self.x[:, n], self.whitened[:, n] = x.numpy()[0], (y.numpy()[:, 0] - mean) / pivots
        self.size += 1


def forgetting_time(start: RankOneGP) -> float:
    """Return the least that forgetting would add to a peer's tick: LAPACK's update of the factor, by blocks."""
    block, n = max(1, start.size // 16), start.size
    upper = start.factor[0, :n, :n].double().numpy().T

    def measure() -> float:
        kept, gone = upper[block:, block:].copy("F"), upper[:block, block:].copy("F")
        job = partial(dtpqrt, 0, min(16, len(kept)), kept, gone, overwrite_a=True, overwrite_b=True)
        return timings(job, start.x.device, 1)[0]

    return len(start.factor) * in_turns([measure], 3)[0] / block


class Stock(gpytorch.models.ExactGP):
    def __init__(self, problem: Problem) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=OUTPUTS).to(problem.x)
        likelihood.noise = NOISE
        super().__init__(problem.x[: problem.window].expand(3, -1, -1), problem.y[:, : problem.window], likelihood)
        self.kernel = problem.kernel
        self.eval()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self(x)
        return posterior.mean, posterior.variance


def stock_timer(
    problem: Problem, job: Callable[[Stock], object], cholesky: bool, cached: bool, repeats: int
) -> Callable[[], float]:
    model, settings = Stock(problem), gpytorch.settings

    def measure() -> float:
        with settings.max_cholesky_size(10**6 * cholesky), settings.fast_pred_var(cached), settings.debug(False):
            model.predict(problem.x[-1:])
            return statistics.median(timings(lambda: job(model), problem.device, repeats))

    return measure


def stock_ticks(problem: Problem) -> dict[str, Callable[[], float]]:
    """Return a timer for each way in which ExactGP can take a sample and predict."""
    (x, y), query = problem.sample(problem.window), problem.x[-1:]

    def refit(model: Stock) -> None:
        model.set_train_data(model.train_inputs, model.train_targets)
        model.predict(query)

    def fantasy(model: Stock) -> None:
        model.get_fantasy_model(x.expand(3, -1, -1), y).predict(query)

    repeats = 1 if problem.window > 200 else 10
    return {
        f"{job.__name__}, {solver}": stock_timer(problem, job, cholesky, job is fantasy, repeats)
        for job in (refit, fantasy)
        for cholesky, solver in ((True, "Cholesky"), (False, "CG"))
    }


def rmse(errors: Tensor) -> str:
    return f"{errors.square().mean().sqrt():.4f}"


def exact_errors(problem: Problem, every: int = 16) -> Tensor:
    """Return the errors of a dense solve on the sliding window, at every few ticks."""
    kernel, errors = freeze(problem.kernel), []
    for start in range(1, TICKS + 1, every):
        end = start + problem.window
        x = problem.x[start:end]
        factor = torch.linalg.cholesky(kernel(x, x) + torch.diag(x.new_full((len(x),), NOISE)))
        weights = torch.cholesky_solve(problem.y[:, start:end, None], factor)
        errors.append((kernel(problem.x[end : end + 1], x) @ weights)[:, 0] - problem.truth[:, end : end + 1])
    return torch.cat(errors, -1)


def against_gpytorch(window: int, options: argparse.Namespace) -> Iterator[list[str]]:
    problem = Problem(window, options)
    stream, query, peers = problem.stream(), problem.x[-1:], stock_ticks(problem)
    accuracy = f"{rmse(run(problem, stream)[1][:, ::16])} / {rmse(exact_errors(problem))}"

    rounds = 3 if window > 200 else 15
    ours, *theirs = in_turns([lambda: statistics.mean(run(problem, stream, 96)[0]), *peers.values()], rounds)
    peer, how = min(zip(theirs, peers, strict=True))
    job = f"update and predict, window {window}"
    yield [job, duration(ours), f"{duration(peer)} ({how})", f"{peer / ours:.0f} ×", accuracy]

    cached = [stock_timer(problem, lambda gp: gp.predict(query), cholesky, True, 20) for cholesky in (True, False)]
    ours, *theirs = in_turns([lambda: median_time(lambda: stream.predict(query), options.device, 50), *cached], 25)
    job, peer = f"cached prediction, window {window}", min(theirs)
    yield [job, duration(ours), f"{duration(peer)} (`fast_pred_var`)", f"{peer / ours:.1f} ×", "as above"]


def against_rank_one_updates(window: int, options: argparse.Namespace, rounds: int = 5) -> list[str]:
    """Time the same ticks in each round. A tick's time is its median over them, which leaves out interruptions."""
    problem, peer_ticks = Problem(window, options), 16
    with compiled.disabled():
        in_torch = problem.stream()
    learners = {"ours": problem.stream(), "torch form": in_torch}
    if window <= LARGEST_EXACT:
        learners["torch"] = RankOneGP(problem, peer_ticks)
        if options.device.type == "cpu":
            learners["BLAS"] = PackedRankOneGP(learners["torch"])
    runs = {name: [] for name in learners}
    for _ in range(rounds):
        for name, learner in learners.items():
            with compiled.disabled() if name == "torch form" else contextlib.nullcontext():
                ticks = {"ours": TICKS, "torch form": 64}.get(name, peer_ticks)
                runs[name].append(run(problem, copy.deepcopy(learner), ticks))
    if "BLAS" in runs:
        torch.testing.assert_close(runs["BLAS"][0][1], runs["torch"][0][1], atol=1e-3, rtol=0, check_dtype=False)
    seconds = {name: np.median([times for times, _ in each], 0) for name, each in runs.items()}
    for name in ("ours", "torch form"):  # a fresh copy is not in the cache, and has a compression to prepare for
        seconds[name] = seconds[name][16:]
    ours, errors = seconds["ours"].mean(), runs["ours"][0][1]
    row = [
        f"{window:,}",
        duration(ours),
        f"{seconds['ours'].max() / ours:.1f} ×",
        duration(seconds["torch form"].mean()),
    ]
    peers = [np.median(seconds[name]) for name in ("torch", "BLAS") if name in seconds]
    if "BLAS" in seconds:
        peers.append(peers[-1] + forgetting_time(learners["torch"]))
    row += [f"{duration(peer)}, {peer / ours:.1f} ×" for peer in peers] + ["not run"] * (3 - len(peers))
    exact = rmse(exact_errors(problem)) if window <= 2000 else "not run"
    return [*row, f"{rmse(errors[:, ::16])} / {exact}"]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, nargs="*", default=[20, 100, 200, 300, 400, 450, 500, 600, 1000, 2000])
    parser.add_argument("--gpytorch-windows", type=int, nargs="*", default=[20, 2000])
    options = parse_options(parser)
    warnings.simplefilter("ignore", RankWarning)
    header = [
        "window",
        "ours",
        "slowest / mean",
        "our torch form",
        "Cholesky, torch",
        "Cholesky, BLAS",
        "BLAS, forgetting",
        "RMSE, ours / exact",
    ]
    print_table(header, (against_rank_one_updates(window, options) for window in options.windows))
    rows = (row for window in options.gpytorch_windows for row in against_gpytorch(window, options))
    print_table(["job", "ours", "ExactGP", "ratio", "RMSE, ours / exact"], rows)


if __name__ == "__main__":
    main()
