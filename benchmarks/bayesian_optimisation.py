"""Suggestions beside BoTorch's `SingleTaskGP`, their growth with n, and regret beside TuRBO-ENN.

python -m benchmarks.bayesian_optimisation --tables suggestions scaling regret
The last table needs `pip install ennbo`.
"""

import argparse
import resource
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Hartmann, SyntheticTestFunction
from torch import Tensor

from benchmarks.harness import duration, parse_options, print_table, timings
from gpytorch_compaware import fit, make_computation_aware

CPU = torch.device("cpu")
NOISE, BATCH = 0.05, 4
HARTMANN = Hartmann(negate=True)
ACKLEY = Ackley(10, negate=True, bounds=[(-5.0, 10.0)] * 10)


def value(function: SyntheticTestFunction, x: Tensor) -> Tensor:
    """Return a function's `n × 1` true values at points of the unit cube."""
    return function(torch.lerp(*function.bounds.double(), x).clamp(*function.bounds.double())).unsqueeze(-1)


def observe(function: SyntheticTestFunction, x: Tensor) -> Tensor:
    return value(function, x) + NOISE * torch.randn(len(x), 1)


def problem(n: int, seed: int) -> tuple[SingleTaskGP, Tensor, Tensor]:
    torch.manual_seed(seed)
    x = torch.rand(n, 6, dtype=torch.float64)
    model = SingleTaskGP(x, y := observe(HARTMANN, x)).eval()
    model.covar_module.lengthscale, model.likelihood.noise = 0.35, 0.02
    return model, x, y


def optimised(acquisition: Any, q: int = 1) -> Tensor:
    d = acquisition.model.train_inputs[0].shape[-1]
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, d)
    return optimize_acqf(acquisition, bounds, q, num_restarts=10, raw_samples=512)[0]


SUGGESTIONS: dict[str, Callable[[Any, Tensor, Tensor], Tensor]] = {
    "qLogEI": lambda model, x, y: optimised(qLogExpectedImprovement(model, y.max())),
    "qLogEI, q = 4": lambda model, x, y: optimised(qLogExpectedImprovement(model, y.max()), 4),
    "qLogNEI": lambda model, x, y: optimised(qLogNoisyExpectedImprovement(model, x[y[:, 0].topk(256).indices])),
    "Thompson": lambda model, x, y: MaxPosteriorSampling(model)(torch.rand_like(x[:2000]), 4),
    "pathwise": lambda model, x, y: optimised(PathwiseThompsonSampling(model)),
}


def suggest(name: str, model: Any, x: Tensor, y: Tensor) -> tuple[Tensor, float, int]:
    """Return a suggestion, its seconds with the solve, and how often the optimiser failed."""
    torch.manual_seed(0)
    found = []
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        [seconds] = timings(lambda: found.append(SUGGESTIONS[name](model, x, y)), CPU, 1)
    return found[0], seconds, sum("Optimization failed" in str(each.message) for each in seen)


def suggestions(names: list[str], seeds: int) -> Iterator[list[object]]:
    for name in names:
        for seed in range(seeds):
            stock, x, y = problem(6000, seed)
            ours, seconds, failures = suggest(name, make_computation_aware(stock), x, y)
            theirs, their_seconds, their_failures = suggest(name, stock, x, y)
            share = ""
            if "EI" in name:
                judge = qLogExpectedImprovement(stock, y.max())
                judge = qLogNoisyExpectedImprovement(stock, x[y[:, 0].topk(256).indices]) if "NEI" in name else judge
                share = f"{(judge(ours) - judge(theirs)).exp().item():.2f}"
            times = [duration(seconds), duration(their_seconds), f"{their_seconds / seconds:.1f}"]
            yield [name, seed, *times, share, f"{failures} / {their_failures}"]


def scaling(seeds: int) -> Iterator[list[object]]:
    for n in (5000, 50_000):
        runs = []
        for seed in range(seeds):
            stock, x, y = problem(n, seed)
            runs.append(suggest("qLogEI", make_computation_aware(stock), x, y))
        regret = statistics.median(HARTMANN.optimal_value - value(HARTMANN, run[0]).item() for run in runs)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield [f"{n:,}", duration(statistics.median(run[1] for run in runs)), f"{regret:.3f}", f"{peak:.2f} GB"]


def our_search(function: SyntheticTestFunction, x: Tensor, y: Tensor) -> Iterator[Tensor]:
    """Yield batches by qLogEI. The model is fitted once, and each batch extends its solve."""
    model, best = make_computation_aware(SingleTaskGP(x, y)), y.max()
    fit(model, time_budget=2.0)
    while True:
        yield (x := optimised(qLogExpectedImprovement(model, best), BATCH))
        model = model.condition_on_observations(x, y := observe(function, x))
        best = max(best, y.max())


def enn_search(function: SyntheticTestFunction, x: Tensor, y: Tensor) -> Iterator[Tensor]:
    """Yield batches by TuRBO-ENN with a fitted noise and UCB, its set-up for noisy functions."""
    from enn import AcqType, TurboTRConfig, create_optimizer, turbo_enn_config
    from enn.turbo.config import ENNFitConfig, ENNSurrogateConfig

    surrogate = ENNSurrogateConfig(k=10, fit=ENNFitConfig(num_fit_samples=100))
    region = TurboTRConfig(noise_aware=True)
    config = turbo_enn_config(enn=surrogate, trust_region=region, num_init=1, acq_type=AcqType.UCB)
    bounds, rng = np.tile([0.0, 1.0], (function.dim, 1)), np.random.default_rng(torch.initial_seed())
    optimiser = create_optimizer(bounds=bounds, config=config, rng=rng)
    while True:
        optimiser.tell(x.numpy(), y.numpy())
        yield (x := torch.from_numpy(optimiser.ask(BATCH)))
        y = observe(function, x)


def search(method: Any, function: SyntheticTestFunction, seconds: float, seed: int) -> list[float]:
    """Return the least regret so far, among 5,000 random points and after each batch that is proposed in time."""
    torch.manual_seed(seed)
    x = torch.rand(5000, function.dim, dtype=torch.float64)
    batches, found = method(function, x, observe(function, x)), [x]
    while (seconds := seconds - timings(lambda: found.append(next(batches)), CPU, 1)[0]) > 0:
        pass
    return np.minimum.accumulate(
        [function.optimal_value - value(function, x).max().item() for x in found[:-1]]
    ).tolist()


def regret(seconds: float, seeds: int) -> Iterator[list[object]]:
    for function in (HARTMANN, ACKLEY):
        for seed in range(seeds):
            ours, theirs = (search(method, function, seconds, seed) for method in (our_search, enn_search))
            ends = [f"{run[-1]:.3f} ({BATCH * (len(run) - 1):,})" for run in (ours, theirs)]
            yield [type(function).__name__, seed, f"{ours[0]:.3f}", *ends, f"{theirs[: len(ours)][-1]:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tables = ["scaling", "suggestions", "regret"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--acquisitions", nargs="+", choices=SUGGESTIONS, default=list(SUGGESTIONS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=10.0, help="for each search")
    options = parse_options(parser)
    stock, x, y = problem(300, 0)
    suggest("qLogEI", make_computation_aware(stock, 50), x, y)  # imports what any model's first suggestion does
    if "scaling" in options.tables:  # first, since peak memory is the whole process's
        print_table(["n", "time", "regret", "peak memory"], scaling(options.seeds))
    if "suggestions" in options.tables:
        header = ["acquisition", "seed", "ours", "SingleTaskGP", "times sooner", "share of its EI", "failures"]
        print_table(header, suggestions(options.acquisitions, options.seeds))
    if "regret" in options.tables:
        header = ["function", "seed", "at the start", "ours (evaluations)", "TuRBO-ENN", "at our evaluations"]
        print_table(header, regret(options.seconds, options.seeds))


if __name__ == "__main__":
    main()
