import math

import numpy as np
import pytest
import torch

from benchmarks.identification import PLANTS, filtered_error, label_error, log
from compaware_control import Samples


def lag(lengths, noise=0.0, feedback=0.0, dither=1.0):
    """Return a log of ẋ = −x + 2u, solved in closed form, with a new random input at each time."""
    random, state, rows = np.random.default_rng(0), 0.0, []
    for length in lengths:
        seen = state + noise * random.normal()
        rows.append((seen, dither * random.normal() - feedback * seen))
        state += (2 * rows[-1][1] - state) * -math.expm1(-length)
    rows = np.array(rows)
    return np.cumsum(lengths) - lengths, rows[:, :1], rows[:, 1:]


def error(samples):
    return samples.derivatives - (2 * samples.inputs - samples.states)


def coefficients(samples):
    return torch.linalg.lstsq(torch.cat([samples.states, samples.inputs], 1), samples.derivatives).solution[:, 0]


@pytest.mark.parametrize("window", [None, 7])
def test_held_inputs_and_uneven_clock_times_leave_no_bias(window):
    times, states, inputs = lag(np.random.default_rng(1).uniform(0.005, 0.03, 351))
    samples = Samples.from_trajectory(times + 1.7e9, states, inputs, window=window)
    assert len(samples) == 350 // (window or 1) and error(samples).abs().max() < 1e-3


def test_no_sample_spans_lost_rows():
    kept = np.ones(300, dtype=bool)
    kept[[50, 120, *range(200, 230)]] = False
    run = [part[kept] for part in lag(np.full(300, 0.02))]
    samples = Samples.from_trajectory(*run)
    assert len(samples) == kept.sum() - 4 and error(samples).abs().max() < 1e-3
    assert error(Samples.from_trajectory(*run, window=5)).abs().max() < 1e-3
    assert len(Samples.from_trajectory(*run, max_gap=0.05)) == kept.sum() - 2


def test_noise_that_is_fed_back_biases_single_intervals_far_more_than_averages():
    run = lag(np.full(6000, 0.01), noise=0.02, feedback=10.0)
    single, averaged = Samples.from_trajectory(*run, window=1), Samples.from_trajectory(*run)
    assert error(averaged).std() < error(single).std() / 5
    assert coefficients(single)[0] > 0, "the noise should make single intervals look unstable"
    assert coefficients(averaged).tolist() == pytest.approx([-1, 2], rel=0.15)


def test_a_nonlinear_log_beats_the_best_filter_and_gives_the_same_samples_in_any_units():
    plant = PLANTS["pendulum"]
    ((times, states, inputs),) = log(plant, 1, 400)
    samples, units = Samples.from_trajectory(times, states, inputs), torch.tensor([1e4, 1e-3])
    assert label_error(plant, samples) < filtered_error(plant, times, states, inputs) / 4
    other = Samples.from_trajectory(1e3 * times, units * states + 5, 1e5 * inputs)
    torch.testing.assert_close(1e3 * other.derivatives / units, samples.derivatives)
    assert Samples.from_trajectory(times, states.float(), inputs).derivatives.dtype == torch.float32


def test_a_wrapped_angle_gives_a_warning_and_no_spike():
    times = np.arange(200) / 20
    with pytest.warns(UserWarning, match="State 0 jumps after row 125"):
        samples = Samples.from_trajectory(times, times[:, None] % math.tau, np.ones((200, 1)))
    assert samples.derivatives.numpy() == pytest.approx(1)


TIMES, COLUMN = np.arange(5.0), np.ones((5, 1))


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((TIMES, COLUMN, COLUMN[:, 0]), {}, "rows × m"),
        ((TIMES, COLUMN[1:], COLUMN), {}, "one row for each time"),
        ((TIMES[[0, 1, 3, 2, 4]], COLUMN, COLUMN), {}, "row 3 is out of order"),
        ((TIMES[[0, 1, 1, 2, 4]], COLUMN, COLUMN), {}, "strictly increasing"),
        ((TIMES[:1], COLUMN[:1], COLUMN[:1]), {}, "Too few samples"),
        ((TIMES, COLUMN, COLUMN), {"window": 5}, "has 4 intervals"),
        ((TIMES, COLUMN, COLUMN), {"max_gap": 0.5}, "has 0 intervals"),
        ((TIMES, COLUMN, COLUMN), {"window": 0}, "at least 1"),
        ((TIMES, COLUMN * [[1], [1], [math.nan], [1], [1]], COLUMN), {}, "states must be finite, but row 2"),
        ((list("abcde"), COLUMN, COLUMN), {}, "times must be a tensor or an array"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(arguments, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Samples.from_trajectory(*arguments, **options)
