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


def wait_until_learned(learner, label_time):
    deadline = time.monotonic() + 60
    while not ((update := learner.host.newest(0.0)) and update.time > label_time - 0.01):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def worker():
    (child,) = (each for each in psutil.Process().children() if "learning.hosts.worker" in " ".join(each.cmdline()))
    return child


def test_beliefs_arrive_a_hung_learner_holds_nothing_up_and_the_last_belief_is_saved(tmp_path):
    """One learner serves all three, since it takes seconds to start. `test_survival` kills one in flight."""
    with OnlineLearner(CONFIG, 1.0, lockstep=False, checkpoint_path=tmp_path / "checkpoint.pt") as learner:
        process = worker()
        fly(learner, 0, 2)
        wait_until_learned(learner, 2.0)
        forecast = fly(learner, 2.02, 0)
        assert (forecast.source, forecast.mean[2]) == ("belief", pytest.approx(-0.8, abs=0.1))

        process.suspend()
        assert fly(learner, 2.04, 0.5).source == "belief"
        forecast = fly(learner, 2.56, 60)
        assert forecast.source == "nominal"
        np.testing.assert_array_equal(forecast.mean, 0)

        process.resume()
        wait_until_learned(learner, 62.5)
        assert fly(learner, 62.58, 0).source == "belief"
    assert learner.failure is None
    assert not process.is_running()
    # Of the 605 labels from its hang, it gets the batch that was on its way and the newest 50.
    assert 19 + 50 <= len(read_checkpoint(tmp_path, CONFIG, 1.0).samples[0]) < 19 + 200
