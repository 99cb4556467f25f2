"""`ComputationAwareRegressor` beside scikit-learn's gradient boosting on the UCI data, both as they come.

Boosting has up to 500 iterations. Its variance is the mean square of its errors on the test rows themselves, which is
the best that any held-out estimate could give it. Scores are on standardised targets, and averaged over the folds.
"""

import argparse
import time
from typing import Any

import numpy as np
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, parse_options, print_table
from benchmarks.uci_data import read
from gpytorch_compaware import compiled
from gpytorch_compaware.sklearn import ComputationAwareRegressor

FOLDS = {"concrete": 10, "parkinsons": 1, "pol": 1, "bike": 1, "protein": 1}
"""A fold of concrete tests on only 103 rows."""


def boosting(x: Any, y: Any, test_x: Any, test_y: Any) -> tuple[Any, Any]:
    mean = HistGradientBoostingRegressor(max_iter=500, random_state=0).fit(x, y).predict(test_x)
    return mean, np.square(mean - test_y).mean() ** 0.5


def ours(x: Any, y: Any, test_x: Any, _: Any) -> Any:
    return ComputationAwareRegressor().fit(x, y).predict(test_x, return_std=True)


def scores(name: str, fold: int) -> list[list[float]]:
    """Return the RMSE, NLL, coverage and processor time of each method."""
    table, is_test = (each.numpy() for each in read(name, fold))
    x, y, rows = table[:, :-1], table[:, -1] / table[~is_test, -1].std(), []
    for method in (ours, boosting):
        began = time.process_time()
        mean, deviation = method(x[~is_test], y[~is_test], x[is_test], y[is_test])
        seconds, error = time.process_time() - began, y[is_test] - mean
        nll, covered = -norm.logpdf(error, scale=deviation), abs(error) <= norm.ppf(0.975) * deviation
        rows.append([np.square(error).mean() ** 0.5, nll.mean(), covered.mean(), seconds])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=FOLDS, default=list(FOLDS))
    parser.add_argument("--folds", type=int, help="how many to run on each data set")
    options, rows = parse_options(parser), []
    compiled.warm_up("product", "solve")
    with threadpool_limits(options.threads):
        for method in (ours, boosting):  # their imports on first use
            method(*[np.eye(30), np.arange(30.0)] * 2)
        for name in options.data:
            own, peer = np.mean([scores(name, fold) for fold in range(options.folds or FOLDS[name])], 0)
            forms = "{:.4f}".format, "{:.2f}".format, "{:.1%}".format, duration
            cells = [f"{form(a)} ({form(b)})" for form, a, b in zip(forms, own, peer, strict=True)]
            rows.append([name, *cells, f"{own[3] / peer[3]:.1f}"])
    print_table(["data", "RMSE (boosting's)", "NLL", "coverage", "time", "times boosting's"], rows)


if __name__ == "__main__":
    main()
