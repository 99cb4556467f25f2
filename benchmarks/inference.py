"""The speed of batch inference beside GPyTorch's."""

import argparse
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import gpytorch
import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from linear_operator.utils import linear_cg

from benchmarks.harness import duration, in_turns, median_time, parse_options, print_table, timings
from benchmarks.problems import tiled_product
from benchmarks.uci_data import AwareModel, ExactModel
from gpytorch_compaware import compiled, condition
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.policies import CG

Row = list[str]
TABLES = ["cached", "product", "cg"]


def random_data(options: argparse.Namespace, n: int, d: int, *outputs: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = torch.rand(n, d).to(options.device, options.dtype)
    return x, torch.sin(3 * x).sum(-1) + 0.1 * torch.randn(*outputs, n).to(x)


def cached_prediction(options: argparse.Namespace) -> Iterator[Row]:
    """One point, mean and variance, 1,000 times. The error is the largest in the variance, relative to exact."""
    cases = [(25, (), None), (200, (), None), (200, (3,), None), (1000, (), None), (4000, (), None), (4000, (), 512)]
    for n, outputs, budget in cases:
        (x, y), (test_x, _) = random_data(options, n, 5, *outputs), random_data(options, 50, 5)
        x = x.expand(*outputs, -1, -1)
        exact = AwareModel(x.double(), y.double(), max_iterations=n).eval()(test_x.double()).variance
        models, seconds = [AwareModel(x, y, max_iterations=budget).eval(), ExactModel(x, y).eval()], ([], [])
        with settings.fast_pred_var():
            errors = [(model(test_x).variance / exact - 1).abs().max() for model in models]
            for model, times in 20 * list(zip(models, seconds, strict=True)):  # in turns
                times += timings(partial(variance, model, test_x[:1]), options.device, 50)
        row = [f"{n:,}" + " × 3 outputs" * bool(outputs) + f", {budget} actions" * bool(budget)]
        medians = list(map(statistics.median, seconds))
        for median, times, error in zip(medians, seconds, errors, strict=True):
            row += [duration(median), duration(max(times)), f"{error:.2%}"]
        yield [*row, f"{medians[1] / medians[0]:.2f} ×"]


def variance(model: ExactModel, x: torch.Tensor) -> torch.Tensor:
    return model(x).variance


def kernel_product(options: argparse.Namespace, n: int = 10_000, d: int = 8) -> Iterator[Row]:
    """The limit is the multiplications that half the matrix needs, at the rate of the machine's fastest matrix product.

    Each entry needs one for each input, one for each term of the exponential's polynomial, one for its scale and two
    for each column. A Matérn-3/2 entry needs two more. Its square root, and all additions, are counted as free.
    """
    x, _ = random_data(options, n, d)
    size, terms = 1024, 7 if x.dtype == torch.float32 else 12
    square = torch.rand(size, size).to(x)
    products = [partial(torch.mm, square, square)]
    if x.is_cpu:  # NumPy's BLAS is the faster on some processors
        products.append(partial(np.matmul, square.numpy(), square.numpy()))
    for name, base, more in [("RBF", RBFKernel(), 0), ("Matérn 3/2", MaternKernel(1.5), 2)]:
        kernel = ScaleKernel(base).to(x)
        for columns in (1, 8):
            rhs = torch.randn(n, columns).to(x)
            ours, theirs = partial(tiled_product, kernel, x, rhs), partial(lazy_product, kernel, x, rhs)
            expected = theirs()
            error = (ours() - expected).norm() / expected.norm()
            jobs = [ours, partial(in_torch, ours), *products]
            fast, tiled, *peaks = in_turns([partial(median_time, job, options.device, 1) for job in jobs], 7)
            [slow] = timings(theirs, options.device, 1)
            limit = min(peaks) / size**3 * n**2 / 2 * (d + terms + 1 + 2 * columns + more)
            peers = (f"{duration(peer)}, {peer / fast:.1f} ×" for peer in (tiled, slow))
            yield [name, str(columns), duration(fast), *peers, f"{limit / fast:.0%}", f"{error:.0e}"]


def in_torch(job: Callable[[], object]) -> object:
    with compiled.disabled():
        return job()


def lazy_product(kernel: gpytorch.kernels.Kernel, x: torch.Tensor, rhs: torch.Tensor) -> torch.Tensor:
    return kernel(x) @ rhs


def cg_jobs(options: argparse.Namespace, n: int, steps: int) -> list[Callable[[], object]]:
    """Return our conditioning and prediction, the agnostic GP's, our mean alone, and textbook CG's mean."""
    kernel = freeze(ScaleKernel(RBFKernel())).to(options.device, options.dtype)
    x, y = random_data(options, n, 15, 3)
    solve = partial(condition, kernel, x, y, 0.01, max_iterations=steps, policy=CG())

    def textbook() -> torch.Tensor:
        matrix = kernel(x, x) if n < 100 else TiledKernelOperator.from_frozen(kernel, x).to_dense()
        matrix.diagonal().add_(0.01)
        return kernel(x[:1], x) @ linear_cg(matrix, y.mT, max_iter=steps, max_tridiag_iter=0, tolerance=0.0)

    jobs = [lambda: solve().predict(x[:1]), lambda: solve().uncertainty(x[:1])]
    return [*jobs, lambda: solve().belief.mean(kernel(x[:1], x)), textbook]


def aware_against_agnostic(options: argparse.Namespace) -> Iterator[Row]:
    """Condition by CG and predict one point.

    The agnostic GP of the paper has the same mean and the exact GP's variance. The other two peers give no variance:
    one is this solver's mean, and one is textbook CG on a stored matrix.
    """

    def compare(n: int, steps: int, repeats: int) -> Row:
        jobs = cg_jobs(options, n, steps)
        ours, *peers = in_turns([partial(median_time, job, options.device, 1) for job in jobs], repeats)
        return [f"{n:,}", str(steps), duration(ours), *(f"{ours / peer - 1:+.0%}" for peer in peers)]

    yield from (compare(*size) for size in [(20, 5, 150), (20, 10, 150), (2000, 10, 5), (2000, 50, 5)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=TABLES)
    options = parse_options(parser, "float32")
    warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
    spread = ["median", "worst", "variance error"]
    tables = {
        "cached": (
            ["one cached prediction, n", *spread, "`fast_pred_var` median", *spread[1:], "ratio"],
            cached_prediction,
        ),
        "product": (
            ["kernel", "columns", "ours", "our torch form", "GPyTorch", "share of limit", "difference"],
            kernel_product,
        ),
        "cg": (
            ["n", "CG steps", "aware", "against agnostic", "against mean only", "against textbook CG"],
            aware_against_agnostic,
        ),
    }
    with torch.no_grad():
        for header, rows in (tables[name] for name in options.tables):
            print_table(header, rows(options))


if __name__ == "__main__":
    main()
