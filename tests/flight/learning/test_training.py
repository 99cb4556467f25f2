import logging
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from compaware_control import CalibratedBound
from compaware_flight.errors import FlightError
from compaware_flight.learning import learner, training
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.kernel_prior import ChangePrior
from compaware_flight.learning.messages import Example, Job
from compaware_flight.tracking import Tracker
from tests.flight.tracking.plant import HOVER, Plant, configured, eight


def job(found="cpu", **settings):
    return Job(LearnerConfig(**settings), torch.device(found), 1.0, None, None, ChangePrior())


def learn(job, each_update=lambda: None, **options):
    random, updates = np.random.default_rng(1), []
    example = [Example(0.0, *np.split(random.normal(size=job.prior.width + 3), [-3]), Calibration(CalibratedBound()))]
    batches = iter([example] * 7 + [[]])
    training.train(job, batches.__next__, lambda update: (updates.append(update), each_update()), **options)
    return updates[-1].posterior


def test_a_rehearsal_leaves_no_trace_in_what_is_learned():
    plain, rehearsed, x = learn(job()), learn(job(), real_time=True), torch.randn(5, ChangePrior().width).double()
    assert len(rehearsed.inputs) == 7
    torch.testing.assert_close(rehearsed.predict(x), plain.predict(x))


@pytest.mark.parametrize(
    ("setting", "cuda_time", "chosen"), [("auto", 3.0, "cpu"), ("auto", 1.0, "cuda"), ("cuda", 3.0, "cuda")]
)
def test_auto_takes_the_faster_device_and_a_named_one_is_kept(monkeypatch, setting, cuda_time, chosen):
    ran = []
    monkeypatch.setattr(training, "_rehearse", lambda job: {"cpu": 2.0, "cuda": cuda_time}[job.device.type])
    monkeypatch.setattr(training, "_fit", lambda job, *_: ran.append(job.device.type))
    training.train(job("cuda", device=setting), list, print, real_time=True)
    assert ran == [chosen]


def test_a_gpu_that_fails_leaves_auto_on_the_cpu_with_a_note_and_stops_a_flight_that_named_it(monkeypatch):
    def fit(job, *arguments, works=training._fit):
        if job.device.type == "cuda":
            raise RuntimeError("no kernel image")
        works(job, *arguments)

    monkeypatch.setattr(training, "_fit", fit)
    monkeypatch.setattr(learner, "resolve_device", lambda _: torch.device("cuda"))
    with Tracker(configured("predictive", learner={"device": "auto"}), HOVER, eight) as tracker:
        Plant().fly(tracker, 0.5)
    assert tracker.last.forecast.source == "belief"
    assert "ran on the CPU" in tracker.notes[0] and "no kernel image" in tracker.notes[0]
    with pytest.raises(FlightError, match="no kernel image"):
        Tracker(configured("predictive", learner={"device": "cuda"})).__enter__()


def test_the_learner_keeps_to_one_torch_thread_and_leaves_the_callers_alone(monkeypatch):
    seen, before, publish = SimpleNamespace(), torch.get_num_threads(), training._Publish.on_train_batch_end

    def spy(*arguments):
        seen.learner = torch.get_num_threads()
        publish(*arguments)

    monkeypatch.setattr(training._Publish, "on_train_batch_end", spy)
    torch.set_num_threads(3)
    try:
        with Tracker(configured("socp"), HOVER, eight) as tracker:
            Plant().fly(tracker, 0.5)
            assert (seen.learner, torch.get_num_threads()) == (1, 3)
    finally:
        torch.set_num_threads(before)


def test_lightning_is_quiet_but_the_processs_settings_stay_the_users(caplog, recwarn):
    def settings():
        return logging.getLogger("lightning.pytorch").level, list(warnings.filters)

    learn(job())  # Libraries that load on first use add filters of their own.
    caplog.set_level(logging.INFO, "lightning.pytorch")
    logging.getLogger("lightning.pytorch").addHandler(caplog.handler)
    before, during = settings(), []
    learn(job(), lambda: during.append(settings()))
    logging.getLogger("lightning.pytorch").removeHandler(caplog.handler)
    assert during == [before] * 8 and settings() == before
    assert not caplog.records and not [each for each in recwarn if "lightning" in each.filename]
