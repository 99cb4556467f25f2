"""Each policy beside Cholesky, `fast_pred_var` and SVGP on UCI regression data.

All start from the same hyperparameters. The two trained rows, SVGP and the learned actions, go on to tune theirs, and
their time includes that. The others condition and predict.
"""

import argparse
from collections.abc import Callable
from functools import partial

from gpytorch import settings

from benchmarks.harness import duration, parse_options, print_table
from benchmarks.isolation import measure
from benchmarks.uci_data import SCORES, ExactModel, Problem, Score, cholesky_settings, load, precision_for, train_model
from benchmarks.uci_peers import svgp
from gpytorch_compaware import ComputationAwareELBO, policies


def cholesky(problem: Problem) -> Score:
    with cholesky_settings():
        return problem.score(problem.model(ExactModel))


def fast_pred_var(problem: Problem) -> Score:
    with settings.fast_pred_var():
        return problem.score(problem.model(ExactModel))


def learned(problem: Problem, size: int, steps: int = 10) -> Score:
    model = problem.model(projection_dim=size)
    train_model(model, ComputationAwareELBO(model.likelihood, model), steps, rate=0.2)
    return problem.score(model)


def aware(problem: Problem, size: int | None = None, policy: policies.Policy | None = None) -> Score:
    return problem.score(problem.model(max_iterations=size, policy=policy, neighbours=0))


def methods(problem: Problem, size: int) -> dict[str, Callable[[Problem], Score]]:
    chosen = [policies.Mixed(), policies.CG(), policies.PreconditionedCG(), policies.Lanczos(), policies.UnitVectors()]
    chosen += [policies.PivotedCholesky(), policies.InducingPoints(problem.some_inputs(size))]
    return {
        "Cholesky": cholesky,
        "`fast_pred_var`": fast_pred_var,
        f"SVGP, {size} points, trained": partial(svgp, size=size),
        "default budget, `neighbours=0`": aware,
        **{f"`{type(policy).__name__}`, {size}": partial(aware, size=size, policy=policy) for policy in chosen},
        f"`BlockSparse`, {size}, trained": partial(learned, size=size),
    }


def row(name: str, method: Callable[[Problem], Score], problem: Problem) -> list[str]:
    score, seconds, peak = measure(partial(method, problem), problem.x.device)
    return [name, *score.cells(), duration(seconds), f"{peak:.2f} GB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=["concrete", "parkinsons", "bike"])
    parser.add_argument("--actions", type=int, default=256)
    parser.add_argument("--methods", nargs="+", default=[""], help="only those whose name holds one of these words")
    options = parse_options(parser, "float32")
    for name in options.data:
        problem = load(name).to(options.device, precision_for(name, options.dtype))
        print(f"{name}: {len(problem.x):,} training rows, {problem.x.dtype}\n")
        every = methods(problem, options.actions).items()
        rows = (row(title, method, problem) for title, method in every if any(w in title for w in options.methods))
        print_table(["method", *SCORES, "time", "peak memory"], rows)


if __name__ == "__main__":
    main()
