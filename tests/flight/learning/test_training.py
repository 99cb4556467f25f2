import logging
import warnings

import numpy as np
import pytest
import torch

from compaware_control import CalibratedBound
from compaware_flight.learning import training
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.kernel_prior import ChangePrior
from compaware_flight.learning.messages import Example, Job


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
