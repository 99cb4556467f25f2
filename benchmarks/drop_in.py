"""What the one-line change costs with structured kernels, how well deadlines are kept, and whether intervals cover.

    python -m benchmarks.drop_in [--tables structured deadlines coverage]

Times are those of this thread's processor on the CPU, so that a busy machine counts for little.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from torch import Tensor

from benchmarks.harness import duration, in_turns, parse_options, print_table
from gpytorch_compaware import ComputationAwareGP, condition, policies
from gpytorch_compaware.utils.devices import synchronise

NOISE = 0.01
TABLES = ["structured", "deadlines", "coverage"]

STRUCTURED: dict[str, tuple[int, int, Callable[[Tensor, Any], kernels.Kernel]]] = {
    "SGPR, 50 points": (5000, 2, lambda x, noise: kernels.InducingPointKernel(_matern(), x[:50].clone(), noise)),
    "SGPR, 300 points": (10_000, 4, lambda x, noise: kernels.InducingPointKernel(_matern(), x[:300].clone(), noise)),
    "SKI, 100, moving grid": (1000, 1, lambda *_: kernels.GridInterpolationKernel(kernels.RBFKernel(), 100, 1)),
    "SKI, 1,000": (10_000, 1, lambda *_: kernels.GridInterpolationKernel(_matern(), 1000, 1, [(-0.1, 1.1)])),
    "SKI, 50 × 50": (5000, 2, lambda *_: kernels.GridInterpolationKernel(_matern(), 50, 2, [(-0.1, 1.1)] * 2)),
    "SKI, 50 × 50, few data": (700, 2, lambda *_: kernels.GridInterpolationKernel(_matern(), 50, 2, [(-0.1, 1.1)] * 2)),
}
"""The number of observations, the number of inputs, and the kernel."""


def _matern() -> kernels.Kernel:
    return kernels.MaternKernel().initialize(lengthscale=0.5)


def _model(base: Any, x: Tensor, y: Tensor, kernel: Callable[[Tensor, Any], kernels.Kernel]) -> Any:
    class Model(base):
        def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=NOISE))
    model.kernel = kernel(x, model.likelihood)
    return model.to(x).eval()


def _data(n: int, d: int, options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    x = torch.rand(n, d, dtype=options.dtype, device=options.device)
    return x, torch.sin(6 * x).sum(-1) + NOISE**0.5 * torch.randn_like(x[:, 0])


def _seconds(job: Callable[[], object], device: torch.device) -> float:
    clock = time.thread_time if device.type == "cpu" and torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    job()
    synchronise(device)
    return clock() - start


def _structured(options: argparse.Namespace) -> Iterator[list[str]]:
    def predict(model: Any, test_x: Tensor, fast: bool, first: bool) -> float:
        model = model.train().eval() if first else model
        with gpytorch.settings.fast_pred_var(fast):
            return _seconds(lambda: model(test_x).variance, options.device)

    for name, (n, d, kernel) in STRUCTURED.items():
        (x, y), (test_x, _) = _data(n, d, options), _data(50, d, options)
        bases = [(ComputationAwareGP, False), (gpytorch.models.ExactGP, False), (gpytorch.models.ExactGP, True)]
        models = [(_model(base, x, y, kernel), fast) for base, fast in bases]
        row = [name, f"{n:,}"]
        for first in (True, False):
            ours, *stock = in_turns([partial(predict, model, test_x, fast, first) for model, fast in models], 3)
            row += [duration(ours), " / ".join(f"{ours / each:.2g}" for each in stock)]
        yield row


def _deadlines(options: argparse.Namespace) -> Iterator[list[str]]:
    for n in (1000, 10_000, 100_000, 1_000_000):
        row, (x, y) = [f"{n:,}"], _data(n, 8, options)
        for seconds in (0.003, 0.01, 0.1, 1.0):
            model = _model(ComputationAwareGP, x, y, lambda *_: _matern())
            model.time_budget = seconds
            spent = in_turns([lambda model=model: _seconds(model.train().eval().solve, options.device)], 3)[0]
            row.append(f"{spent / seconds:.2g} ({model.solve().actions:,})")
        yield row


def _coverage(options: argparse.Namespace, n: int = 5000, noise: float = 0.04, most: int = 128) -> Iterator[list[str]]:
    """The targets are drawn from the prior, so that an interval that misses is the solver's fault alone."""
    for d, lengthscale in ((1, 0.06), (2, 0.3), (8, 2.0)):
        x, test_x = (_data(count, d, options)[0] for count in (n, 400))
        kernel = kernels.MaternKernel().initialize(lengthscale=lengthscale).to(x)
        factor, cross = torch.linalg.cholesky(kernel(x).add_jitter(noise).to_dense()), kernel(test_x, x).to_dense()
        y = factor @ torch.randn_like(x[:, 0])
        exact, row = cross @ torch.cholesky_solve(y[:, None], factor), [str(d), str(lengthscale)]
        for policy in (policies.Mixed(), policies.CG(), policies.PivotedCholesky()):
            root = condition(kernel, x, y, noise, max_iterations=most, policy=policy).belief.root.to(x)
            projection = cross @ root  # a smaller budget has the first columns of the root
            scores = ((projection * (y @ root)).cumsum(-1) - exact) / (1 - projection.square().cumsum(-1)).sqrt()
            row.append(f"{scores.square().mean(0).sqrt().max():.1f} / {scores.abs().max():.1f}")
        yield row


@torch.no_grad()
def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    options = parse_options(parser)
    warnings.simplefilter("ignore")
    _model(ComputationAwareGP, *_data(300, 8, options), lambda *_: _matern()).solve()  # the first calls import modules
    if "structured" in options.tables:
        ratio = "× ExactGP's / with fast_pred_var"
        print_table(["kernel", "n", "first prediction", ratio, "next prediction", ratio], _structured(options))
    if "deadlines" in options.tables:
        print("Time taken over time_budget (actions):\n")
        print_table(["n", "3 ms", "10 ms", "0.1 s", "1 s"], _deadlines(options))
    if "coverage" in options.tables:
        print("Distance from the exact mean in standard deviations, at the worst budget (RMS / largest):\n")
        print_table(["inputs", "lengthscale", "`Mixed`", "`CG`", "`PivotedCholesky`"], _coverage(options))


if __name__ == "__main__":
    main()
