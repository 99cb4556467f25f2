import random

import pytest

from compaware_flight.clock import LockstepClock
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.wire import mavlink


@pytest.fixture
def clock():
    return LockstepClock(lambda _: None)


def exchange(sync, clock, remote, up, down):
    clock.sleep_until(clock.now() + 0.11)
    question = sync.question()
    answer = mavlink.MAVLink_timesync_message(round(remote(clock.now() + up) * 1e9), question.ts1)
    clock.sleep_until(clock.now() + up + down)
    sync.receive(answer)


@pytest.mark.parametrize("drift", [0, 1e-4, -1e-4])
def test_a_drifting_clock_is_followed_through_jitter(clock, drift):
    sync, noise = TimeSync(clock), random.Random(0)

    def remote(time):
        return 1234 + (1 + drift) * time

    errors = []
    for _ in range(5000):
        exchange(sync, clock, remote, noise.uniform(0.001, 0.03), noise.uniform(0.001, 0.03))
        errors.append(sync.to_local(remote(clock.now() - 0.05)) - (clock.now() - 0.05))
    assert max(map(abs, errors[200:])) < 0.006


def test_an_answer_to_someone_else_is_no_sign_of_life(clock):
    sync = TimeSync(clock)
    sync.receive(mavlink.MAVLink_timesync_message(5_000_000_000, 42))
    assert sync.answered == float("-inf")


def test_the_autopilot_is_answered_with_the_clock_that_stamps_poses(clock):
    sync = TimeSync(clock)
    clock.sleep_until(3.0)
    answer = sync.receive(mavlink.MAVLink_timesync_message(0, 77))
    assert (answer.tc1, answer.ts1) == (sync.stamp(3.0), 77)
