"""The `predictive` law's map of a room: what it keeps, what it forgets, and when it is not acted on."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.field import read_field
from compaware_flight.learning.kernel_prior import CHANGE_WIDTH, ChangePrior
from compaware_flight.learning.memory import consolidate, new_stream
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.skill import Skill
from tests.flight.tracking.plant import HOVER, Plant, configured, rms

FIXTURES = Path(__file__).parents[2] / "fixtures"
LAP = 150  # ticks


def jet(x):
    return 1.5 * np.exp(-(((x - 0.2) / 0.3) ** 2) / 2)


def ellipse(width, shift=(0, 0, 0)):
    def path(time):
        turning = math.tau / 3
        phases = turning * time + np.arange(4)[:, None] * math.pi / 2 + [0, math.pi / 2, 0]
        motion = turning ** np.arange(4)[:, None] * [0.8, width, 0] * np.sin(phases)
        return motion + np.outer([1, 0, 0, 0], shift)

    return path


def fly(path, seconds, push=lambda time, p, v: np.array([0, jet(p[0]), 0]), save=None, **learner):
    with Tracker(configured("predictive", learner=learner), HOVER, path, checkpoint_path=save) as tracker:
        return Plant(push=push, noise=1.0).fly(tracker, seconds)


def test_a_jet_is_learned_and_then_forgotten_within_three_laps_of_stopping():
    errors = fly(ellipse(0.4), 18, lambda time, p, v: np.array([0, jet(p[0]) * (time < 9), 0]))
    laps = [rms(lap) for lap in errors.reshape(-1, LAP, 3)]
    assert laps[2] < 0.4 * laps[0]
    assert laps[3] > 2 * laps[2]  # It expects the jet.
    assert laps[5] < 0.35 * laps[3]


def test_a_stored_map_serves_another_path_from_another_origin():
    """The fixture is three laps of `ellipse(0.4)` through the jet, flown with its origin at x = 1 m of the map."""

    def first_lap(origin):
        def push(time, p, v):
            return np.array([0, jet(p[0] - 4), 0])

        learner, scores = {"checkpoint": str(FIXTURES / "map_checkpoint.pt"), "origin": origin}, []
        with Tracker(configured("auto", learner=learner), HOVER, ellipse(-0.3, (4, 0, 0))) as tracker:
            Plant(push=push, noise=1.0).fly(tracker, 3.5, lambda _: scores.append(tracker.last.scored))
        return rms(np.array([each.label.force - each.mean for each in scores[40:] if each]))

    assert first_lap([-3, 0, 0]) < 0.6 * first_lap([0, 0, 0])


def test_the_field_that_is_read_back_is_the_jet_and_unsure_elsewhere():
    field, times = read_field(FIXTURES / "map_checkpoint.pt"), np.linspace(0, 3, 500)
    position = np.array([ellipse(0.4)(time)[0] for time in times])
    force, std = field.along(times, position)
    error = force - np.outer(jet(position[:, 0]) - jet(position[:, 0]).mean(), [0, 1, 0])
    assert abs(error).max() < 0.3 and (abs(error) < 3 * std).all() and std.max() < 1
    visited, far = field.unsure([position[0], [5, 5, 0]])
    assert visited < 0.3 and far > 0.99
    rate, _ = field.rate([[-0.1, 0.4, 0]], [[1.6, 0, 0]])
    assert rate[0, 1] == pytest.approx(1.6 * (jet(-0.099) - jet(-0.1)) / 0.001, rel=0.25)


def test_only_the_default_law_leaves_a_field(tmp_path):
    assert read_field(tmp_path) is None
    assert read_field(FIXTURES / "release_0_2/replay") is None
    assert read_field(FIXTURES / "predictive_checkpoint.pt").unsure([[0, 0, 0]]) < 1


def test_a_place_outlasts_ten_minutes_elsewhere():
    stream, rows = new_stream(ChangePrior(), LearnerConfig(window=48)), torch.zeros(650, CHANGE_WIDTH).double()
    rows[:, 0], rows[:, 1], rows[:, 4] = torch.arange(650), torch.arange(650) % 10 / 10, 1.0
    rows[50:, 2] = 10.0
    for block in rows.split(10):
        stream.update(block, (2.0 * (block[:, 2] == 0)).expand(3, -1))
        consolidate(stream)
    back = rows[5:6].index_fill(1, torch.tensor(0), 650.0)
    assert stream.predict(back)[0].min() > 1.4


def test_a_forecast_counts_as_far_as_it_has_come_true():
    skill, random = Skill(), np.random.default_rng(0)
    for time in np.arange(0, 20, 0.1):
        forecast = 3 * math.sin(2 * time)
        skill.score([forecast] * 3, forecast * np.array([1, 0.2, -1]) + random.normal(0, 0.5, 3), 0.1)
    assert skill.shares == pytest.approx([1, 0.3, 0], abs=0.07)
