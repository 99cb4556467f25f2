from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from compaware_flight.replay.forecasters import Steps, autoregression, look_ahead, moving_average


def steps_of(series):
    last = series[:-1]
    history = (np.roll(last, 1, axis=0) - last)[:, None] * (np.arange(len(last)) > 0)[:, None, None]
    return Steps(series[1:], last, last, np.ones_like(last), history, np.zeros(len(last), dtype=int))


def error(steps, forecasts, lead):
    made = steps.pairs(lead)[200:]
    return np.sqrt(np.mean((steps.label[made + lead - 1] - forecasts[made]) ** 2))


def learner(steps, lead):
    return look_ahead(steps, lead, np.full((1, 3), 0.5), moving_average(steps, lead))


@pytest.mark.parametrize("lead", [1, 3])
def test_the_autoregression_nears_the_optimal_forecast_of_an_oscillation(lead):
    denominator = [1, -1.5, 0.8]
    steps = steps_of(5 + lfilter([1], denominator, np.random.default_rng(0).normal(size=(900, 3)), axis=0))
    optimal = np.linalg.norm(lfilter([1], denominator, np.eye(lead)[0]))
    assert error(steps, autoregression(steps, lead), lead) == pytest.approx(optimal, rel=0.06)


def test_the_moving_average_nears_the_kalman_filter_of_a_noisy_random_walk():
    walk, noise = np.random.default_rng(0).normal(size=(2, 900, 3))
    steps, ratio = steps_of(0.2 * np.cumsum(walk, axis=0) + noise), 0.2**2
    optimal = np.sqrt(1 + (ratio + np.sqrt(ratio**2 + 4 * ratio)) / 2)
    assert error(steps, moving_average(steps, 1), 1) == pytest.approx(optimal, rel=0.04)


@pytest.mark.parametrize("forecaster", [moving_average, autoregression, learner])
@pytest.mark.parametrize("lead", [1, 4])
def test_no_forecast_depends_on_its_own_label_or_a_later_one(forecaster, lead):
    series = np.random.default_rng(0).normal(size=(80, 3))
    other = series + 3 * (np.arange(80) > 50)[:, None]  # from label 50 on
    one, two = (forecaster(steps_of(each), lead) for each in (series, other))
    np.testing.assert_array_equal(one[:51], two[:51])
    assert (one[51] != two[51]).all()


def test_no_forecast_is_scored_across_a_gap():
    steps = replace(steps_of(np.zeros((8, 3))), stretch=np.array([0, 0, 0, 0, 1, 1, 1]))
    assert steps.pairs(3).tolist() == [0, 1, 4]
    assert steps.pairs(10).tolist() == []
