"""The offset between the autopilot's clock and ours."""

import math

from compaware_flight.clock import Clock
from compaware_flight.link.wire import Message, mavlink

_OLDEST_ANSWER = 2.0  # s; the longest setpoint timeout that the checks allow, so a later answer proves nothing


class TimeSync:
    """Keeps the offset consistent with every TIMESYNC exchange.

    The autopilot read its clock between our sending and receiving, so each exchange bounds the offset on both sides.
    The offset moves only as far as a bound forces it: it follows drift, yet jitter on the link hardly reaches the
    ages. The answers also prove that the autopilot hears us, which ArduCopter shows in no other way.

    Attributes:
        period: The time between requests, in s.
        answered: When the last answer came, in s.
        round_trip: The shortest exchange so far, in s.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._epoch = round(clock.epoch * 1e9)
        self._offset: float | None = None
        self._asked = -math.inf
        self.period = 0.1
        self.answered = -math.inf
        self.round_trip = math.inf

    def stamp(self, time: float) -> int | None:
        """Return a time of ours, in s, on the autopilot's clock in ns, or None until the offset is known.

        PX4 dates poses by a slow filter of the clocks' offset, and diverges if they run at different rates. With its
        own time on our poses and answers, that offset is constant.
        """
        return None if self._offset is None else max(round((time - self._offset) * 1e9), 1)

    def question(self) -> Message | None:
        """Return a request if one is due. They come faster while answers are missing, to tell loss from a cut."""
        now = self._clock.now()
        if now - self._asked < (self.period if now - self.answered < 2 * self.period else self.period / 6):
            return None
        self._asked = now
        return mavlink.MAVLink_timesync_message(0, self._epoch + round(now * 1e9))

    def receive(self, message: Message) -> Message | None:
        """Take in a TIMESYNC message.

        Args:
            message: The autopilot's request if its `tc1` is zero, and otherwise an answer, which bounds the offset.

        Returns:
            The reply to send to a request, or None for an answer.
        """
        now = self._clock.now()
        if message.tc1 == 0:
            stamp = self.stamp(now)
            return None if stamp is None else mavlink.MAVLink_timesync_message(stamp, message.ts1)
        sent, remote = (message.ts1 - self._epoch) * 1e-9, message.tc1 * 1e-9
        if 0 <= now - sent < _OLDEST_ANSWER:  # otherwise it answers someone else
            guess = (sent + now) / 2 - remote if self._offset is None else self._offset
            self._offset = min(max(guess, sent - remote), now - remote)
            self.round_trip = min(self.round_trip, now - sent)
            self.answered = now
        return None

    def to_local(self, remote: float) -> float:
        """Return the time on our clock, in s, of a stamp that has just arrived. It is never in the future.

        Args:
            remote: The stamp, in s since the autopilot booted. Until the clocks are synchronised, it is taken as now.
        """
        now = self._clock.now()
        if self._offset is None:
            return now
        self._offset = min(self._offset, now - remote)
        return remote + self._offset
