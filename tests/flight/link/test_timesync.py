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


@pytest.mark.parametrize("rate", [1.0, 0.97, 1.02])
def test_answers_and_poses_carry_the_autopilots_own_time_whatever_its_rate(clock, rate):
    sync, request = TimeSync(clock), mavlink.MAVLink_timesync_message(0, 77)
    assert sync.receive(request) is None
    for _ in range(600):
        exchange(sync, clock, lambda time: 40 + rate * time, 0.002, 0.002)
    answer = sync.receive(request)
    assert (answer.tc1, answer.ts1) == (sync.stamp(clock.now()), 77)
    assert answer.tc1 * 1e-9 == pytest.approx(40 + rate * clock.now(), abs=0.003)
