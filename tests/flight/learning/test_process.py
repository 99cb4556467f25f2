"""The learner in a process of its own. The flight's clock is the samples', so these need no real time to pass."""

import time

import numpy as np
import psutil
import pytest

from compaware_flight.learning.checkpoint import read_checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.online import OnlineLearner
from tests.flight.learning.flights import samples

CONFIG = LearnerConfig(max_age=3)


def fly(learner, start, seconds):
    for sample in samples(seconds, start=start):
        learner.observe(*sample)
    return learner.forecast()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def worker():
    (child,) = (each for each in psutil.Process().children() if "learning.hosts.worker" in " ".join(each.cmdline()))
    return child


def test_beliefs_arrive_and_the_last_is_saved(tmp_path):
    with OnlineLearner(CONFIG, 1.0, lockstep=False, checkpoint_path=tmp_path / "checkpoint.pt") as learner:
        process = worker()
        fly(learner, 0, 2)
        wait_for(lambda: learner.learning_time)
        forecast = fly(learner, 2.02, 0)
    assert forecast.source == "belief"
    assert forecast.mean[2] == pytest.approx(-0.8, abs=0.1)
    assert learner.failure is None
    assert not process.is_running()
    assert len(read_checkpoint(tmp_path, CONFIG, 1.0).samples[0]) == 19


def test_a_hung_and_then_killed_learner_holds_nothing_up():
    with OnlineLearner(CONFIG, 1.0, lockstep=False) as learner:
        fly(learner, 0, 2)
        wait_for(lambda: learner.learning_time)
        worker().suspend()
        assert fly(learner, 2.02, 0.5).source == "belief"
        forecast = fly(learner, 2.54, 60)
        assert (forecast.source, learner.failure) == ("nominal", None)
        np.testing.assert_array_equal(forecast.mean, 0)
        worker().kill()
        wait_for(lambda: learner.failure)
        assert fly(learner, 62.56, 1).source == "nominal"
    assert learner.failure == "its process ended"
