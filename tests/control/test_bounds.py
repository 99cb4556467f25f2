import dataclasses
import json

import numpy as np
import pytest
import torch

from compaware_control import CalibratedBound, FixedBound, RefutedBoundError, RKHSBound, predict
from gpytorch_compaware import StreamingGP, condition
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.policies import CG
from tests.control.plants import rbf

KERNEL = freeze(rbf(1.0, 0.5))


def problem(seed, count=30):
    torch.manual_seed(seed)
    centres, weights = torch.randn(8, 2), torch.randn(8)
    x, noise = torch.randn(count, 2), 0.1 * torch.randn(count)
    bound = RKHSBound(float(weights @ KERNEL(centres, centres) @ weights) ** 0.5, float(noise.norm()))
    return (lambda z: KERNEL(z, centres) @ weights), x, noise, bound


def worst_ratio(truth, posterior, bound, sigma):
    z = torch.cat([posterior.inputs, torch.randn(200, 2)])
    mean, std = predict(posterior, z, sigma)
    return float(((truth(z) - mean).abs() / (bound.beta(posterior) * std)).max())


def test_the_rkhs_bound_holds_at_every_budget_and_fails_when_computation_is_ignored():
    ratios = {"combined": [], "split": [], "agnostic": []}
    for seed in range(15):
        truth, x, noise, bound = problem(seed)
        for budget in (1, 3, 10, 30):
            posterior = condition(KERNEL, x, truth(x) + noise, 1e-2, max_iterations=budget, policy=CG())
            for sigma, found in ratios.items():
                found.append(worst_ratio(truth, posterior, bound, sigma))
    assert max(ratios["combined"] + ratios["split"]) <= 1 < max(ratios["agnostic"])


def test_the_rkhs_bound_holds_on_a_stream_that_has_forgotten_points():
    truth, x, noise, bound = problem(0, count=80)
    stream = StreamingGP(KERNEL, noise=1e-2, window=25, rank=8)
    stream.update(x, truth(x) + noise)
    bound = dataclasses.replace(bound, noise_norm=float(noise[-25:].norm()))
    assert worst_ratio(truth, stream.posterior(), bound, "combined") <= 1


@pytest.mark.parametrize("half_life", [None, 1.0])
def test_the_rkhs_bound_holds_on_a_stream_that_forgets_redundant_points(half_life):
    for seed in range(5):
        truth, x, _, bound = problem(seed, count=400)
        stream = StreamingGP(KERNEL, noise=1e-2, window=25, forget="redundant", half_life=half_life)
        stream.update(x, truth(x) + 0.1 * torch.randn(400).sign())
        bound = dataclasses.replace(bound, noise_norm=0.1 * 25**0.5)
        assert 0.1 < worst_ratio(truth, stream.posterior(), bound, "combined") <= 1


def test_beta_matches_its_formula_for_each_output():
    x, y, noise = torch.randn(10, 2), 0.1 * torch.randn(2, 10), torch.tensor([0.1, 0.2])
    fit = [row @ torch.linalg.solve(KERNEL(x, x) + s * torch.eye(10), row) for row, s in zip(y, noise, strict=True)]
    expected = (torch.tensor([4.0, 9.0]) + 0.25 / noise - torch.stack(fit)).sqrt()
    torch.testing.assert_close(RKHSBound([2, 3], 0.5).beta(condition(KERNEL, x, y, noise)), expected)


def test_data_that_contradict_the_assumptions_are_reported():
    truth, x, noise, _ = problem(0)
    with pytest.raises(RefutedBoundError, match=r"refute norm=0\.1"):
        RKHSBound(0.1, 0.1).beta(condition(KERNEL, x, truth(x) + noise, 1e-2))


def test_a_bound_for_the_wrong_number_of_outputs_is_refused():
    with pytest.raises(ValueError, match="3 entries, but 2 outputs"):
        FixedBound([1, 2, 3]).beta(condition(KERNEL, torch.randn(4, 2), torch.randn(2, 4), 0.1))


@pytest.mark.parametrize("coverage", [0.8, 0.95])
def test_calibration_reaches_its_coverage_under_heavy_tails_and_a_change_of_scale(coverage):
    errors = np.random.default_rng(0).standard_t(3, (3000, 2)) * [0.1, 5.0]
    errors[1500:] *= 4
    bound, hits = CalibratedBound(coverage), []
    for error in errors:
        hits.append(np.abs(error) <= np.array(bound.value))
        bound = bound.updated(error.tolist(), [1.0, 1.0])
    assert np.mean(hits, 0) == pytest.approx(coverage, abs=0.015)


def test_a_calibrated_bound_resumes_from_json():
    bound = CalibratedBound().updated([3.0, 0.0], [1.0, 1.0])
    restored = CalibratedBound(**json.loads(json.dumps(dataclasses.asdict(bound))))
    assert restored.updated([1.0, 9.0], [1.0, 1.0]) == bound.updated([1.0, 9.0], [1.0, 1.0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: RKHSBound(-1.0), "norm"),
        (lambda: FixedBound(float("nan")), "value"),
        (lambda: CalibratedBound(95), "coverage"),
        (lambda: CalibratedBound().updated([float("nan")], [1.0]), "finite"),
    ],
)
def test_bad_numbers_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
