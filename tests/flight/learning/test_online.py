from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
import torch

from compaware_flight.errors import InputError
from compaware_flight.learning.config import FIRST_INPUTS, LearnerConfig
from compaware_flight.learning.module import DisturbanceModule
from compaware_flight.learning.online import OnlineLearner
from tests.flight.learning.flights import AMPLITUDE, OFFSET, OMEGA, THRUST, TILT, samples

PAPER = {"inputs": ["position", "velocity", "attitude"], "window": 20, "adapt": False, "beta": 2}


def learn(seconds=8.0, mass=1.0, checkpoint_path=None, **settings):
    """Return the errors, standard deviations and labels of the forecasts, for each kg."""
    with OnlineLearner(LearnerConfig(**settings), mass, True, checkpoint_path) as learner:
        scores = [score for sample in samples(seconds, mass, noise=1e-3) if (score := learner.observe(*sample))]
        assert learner.failure is None
    return (
        np.array([[each.label.force - each.mean, each.label_std, each.label.force] for each in scores[3:]]).swapaxes(
            0, 1
        )
        / mass
    )


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    "settings",
    [{}, {"dtype": "float32", "max_iterations": 1, "rank": 32}, {"thrust_gain": True}],
)
def test_an_oscillation_with_hidden_state_is_forecast(settings):
    errors, _, labels = learn(**settings)
    assert rms(errors[-20:]) < 0.25 * rms(np.diff(labels, axis=0))


def errors_around(push, length, rate):
    """Return the errors, in m/s², of the labels from 4 s on, when a push along x acts from then for `length` s."""
    with OnlineLearner(LearnerConfig(adapt=False), 1.0, lockstep=True, filter_jolts=True) as learner:
        scores = []
        for state, thrust in samples(6, rate=rate, noise=3e-3):
            velocity = state.velocity + np.array([push, 0, 0]) * np.clip(state.time - 4, 0, length)
            scores.append(learner.observe(replace(state, velocity=velocity), thrust))
    return np.array([each.label.force - each.mean for each in scores if each and each.label.start > 3.99])


@pytest.mark.parametrize(("rate", "labels", "upset"), [(10, 1, 1), (10, 3, 4), (50, 1, 2)])
def test_a_jolt_stays_a_label_and_does_not_upset_the_forecasts_after_it(rate, labels, upset):
    calm, jolted = (errors_around(push, labels / 10, rate) for push in (0, 10))
    assert jolted[0, 0] == pytest.approx(10, abs=0.5)
    assert rms(jolted[upset:]) < 2.5 * rms(calm[upset:])


@pytest.mark.parametrize(("rate", "late"), [(10, 2), (50, 1)])
def test_a_lasting_step_is_followed(rate, late):
    assert abs(errors_around(10, np.inf, rate)[late:, 0]).max() < 7


def test_an_accelerometer_reveals_the_noise_of_the_velocity():
    def error(sensed):
        with OnlineLearner(LearnerConfig(adapt=False), 1.0, lockstep=True) as learner:
            scores = []
            for state, thrust in samples(15, rate=20, noise=0.03):
                felt = TILT.inv().apply(OFFSET + AMPLITUDE * np.cos(OMEGA * state.time)) + np.array([0, 0, THRUST])
                scores.append(learner.observe(replace(state, specific_force=felt if sensed else None), thrust))
        return rms(np.array([each.label.force - each.mean for each in scores if each][50:]))

    assert error(sensed=True) < 0.9 * error(sensed=False)


def test_one_config_serves_any_mass():
    np.testing.assert_allclose(learn(3, mass=0.03), learn(3, mass=2.0), atol=1e-4)


def test_adapting_narrows_the_intervals_on_a_clean_flight():
    adapted, fixed = (learn(adapt=adapt)[1, -10:] for adapt in (True, False))
    assert rms(adapted) < 0.5 * rms(fixed)


def test_less_computation_means_more_uncertainty_except_to_the_agnostic():
    def std(**settings):
        return learn(3, **PAPER, **settings)[1]

    exact, one_step = std(solver="exact"), {"solver": "cg", "max_iterations": 1}
    np.testing.assert_allclose(std(rank=20), exact, rtol=1e-6)
    np.testing.assert_allclose(std(**one_step, sigma="agnostic"), exact, rtol=1e-6)
    assert rms(exact) < rms(std(**one_step)) < rms(std(**one_step, sigma="split"))


@pytest.mark.parametrize("throttle", [{"latency": 0.5}, {"time_budget": 1e-9}])
def test_a_throttled_processor_widens_the_uncertainty(throttle):
    assert rms(learn(4, **throttle)[1, -10:]) > 1.1 * rms(learn(4)[1, -10:])


def test_the_gain_of_the_thrust_is_learned():
    rng, axis = np.random.default_rng(0), TILT.apply([0, 0, 1])
    thrusts, extra = np.repeat(rng.standard_normal(101), 5), np.zeros(3)
    with OnlineLearner(LearnerConfig(thrust_gain=True), 2.0, lockstep=True) as learner:
        for (state, _), change in zip(samples(10), np.roll(thrusts, 1), strict=False):
            extra = extra + 0.7 * change * axis / 50  # three tenths of any added thrust go missing
            learner.observe(replace(state, velocity=state.velocity + extra), 2.0 * (THRUST + change))
        forecast = learner.forecast()
    assert forecast.affine.mean[2, 1:].numpy() @ axis == pytest.approx(-0.3 * axis[2], abs=0.05)
    np.testing.assert_allclose(forecast.affine.at(torch.tensor(2.0 * (THRUST + change) * axis))[0], forecast.mean)


def test_after_a_failure_the_last_belief_is_used_and_then_the_nominal_model(monkeypatch):
    forecasts = {}
    with OnlineLearner(LearnerConfig(max_age=1), 1.0, lockstep=True) as learner:
        for state, thrust in samples(6):
            if state.time == 2:
                monkeypatch.setattr(DisturbanceModule, "_feed", lambda *_: bytearray(2**60))
            learner.observe(state, thrust)
            forecasts[state.time] = learner.forecast()
        assert learner.failure.startswith("MemoryError")
    assert [forecasts[time].source for time in (2.8, 3.2)] == ["belief", "nominal"]
    assert -1.3 < forecasts[2.8].mean[2] < forecasts[4].mean[2] < forecasts[6].mean[2] == 0
    assert (forecasts[6].std > 1).all()


def test_a_gap_starts_the_history_again():
    with OnlineLearner(LearnerConfig(), 1.0, lockstep=True) as learner:
        scores = [each for sample in chain(samples(1), samples(1, start=3)) if (each := learner.observe(*sample))]
    np.testing.assert_allclose([score.label.start for score in scores], np.add.outer([0, 3], np.r_[1:10] / 10).ravel())


def test_a_missing_gpu_is_bad_input():
    with pytest.raises(InputError, match=r"learner\.device.*cuda:99"):
        OnlineLearner(LearnerConfig(device="cuda:99"), 1.0, lockstep=True)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "checkpoint.pt"
    learn(6, checkpoint_path=path)
    return path


def test_a_checkpoint_starts_the_next_flight_warm(checkpoint):
    cold, warm = learn(2)[0], learn(2, checkpoint=checkpoint.parent)[0]
    assert rms(warm) < 0.5 * rms(cold)


def test_a_checkpoint_of_the_first_release_brings_its_inputs_to_the_default_config():
    stored = Path(__file__).parents[2] / "fixtures/run_v1"
    default, explicit = (learn(1, 1.5, checkpoint=stored, **inputs) for inputs in ({}, {"inputs": FIRST_INPUTS}))
    np.testing.assert_array_equal(default, explicit)


@pytest.mark.parametrize("settings", [{"window": 20}, {"rank": 8}, {"solver": "exact", "window": 30}])
def test_a_checkpoint_outlives_changes_that_keep_its_meaning(checkpoint, settings):
    assert np.isfinite(learn(1, checkpoint=checkpoint, **settings)).all()


@pytest.mark.parametrize(
    ("settings", "mass", "message"),
    [({"inputs": ["position"]}, 1.0, "learner.inputs"), ({"rate": 20}, 1.0, "learner.rate"), ({}, 2.0, "mass of 1 kg")],
)
def test_a_mismatched_checkpoint_is_refused(checkpoint, settings, mass, message):
    with pytest.raises(InputError, match=message):
        OnlineLearner(LearnerConfig(checkpoint=checkpoint, **settings), mass, lockstep=True)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def rewritten(**changes):
    return lambda path: torch.save({**torch.load(path), **changes}, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_byte, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "damaged"),
        (lambda path: path.unlink(), "cannot read"),
        (rewritten(samples=(torch.zeros(2, 2),) * 3), "shapes"),
        (rewritten(mass=LearnerConfig()), "not a checkpoint"),
        (rewritten(version=2), "version"),
    ],
)
def test_a_damaged_checkpoint_is_refused(checkpoint, tmp_path, damage, message):
    path = tmp_path / "checkpoint.pt"
    path.write_bytes(checkpoint.read_bytes())
    damage(path)
    with pytest.raises(InputError, match=message):
        OnlineLearner(LearnerConfig(checkpoint=path), 1.0, lockstep=True)
