import os
import sys

import pytest

from compaware_flight.mission.process import realtime_priority

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="real-time priority is for Linux")


def test_realtime_priority_is_reported_truly_and_given_back():
    before = os.sched_getscheduler(0), sys.getswitchinterval()
    with realtime_priority() as granted:
        assert granted == (os.sched_getscheduler(0) == os.SCHED_FIFO)
        assert sys.getswitchinterval() < before[1]
    assert (os.sched_getscheduler(0), sys.getswitchinterval()) == before


def test_a_user_without_the_right_flies_without_it(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    with realtime_priority() as granted:
        assert not granted
