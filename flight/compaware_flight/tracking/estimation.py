"""The estimate stage of a tick: the corrected velocity, the measured disturbance and the lags, for every law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compaware_flight.geometry import ZERO, dot, slip, to_world
from compaware_flight.rollback import Stateful
from compaware_flight.state import GRAVITY, Array, Setpoint, State, Vector
from compaware_flight.tracking.config import ControllerConfig, TrackerConfig
from compaware_flight.tracking.drift import Drift
from compaware_flight.tracking.identification import LagFit
from compaware_flight.tracking.lag import Lag, LagModel, low_pass
from compaware_flight.tracking.observer import DisturbanceObserver, Measurement
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.timeline import GAP, Moment
from compaware_flight.tracking.tuning import Tuning, tune

_SLOW_VEHICLE = Lag(0.25, 0.1, 0.12), Lag(0.08, 0.04, 0.05)
"""The attitude's and the thrust's lag until a flight shows better. Both autopilots' attitudes take about 0.2 s."""
_DELAY_SHARE = 0.4  # of a lag that the config sets, until the flight shows better: as for the slow vehicle's attitude
_REMEMBERED_SPREAD = 0.15  # of a lag from a checkpoint, since the load or the link may have changed
_ATTITUDE_BAND = 1.0, 0.2  # s; low, since the feed-forward needs the lag at the path's own frequencies
_THRUST_BAND = 0.08, 0.03  # s; high, since slow forces along the thrust would pass for its response
_MASS_TIME = 0.5  # s over which the vehicle is weighed: long against noise, and shorter than ringing takes to grow
_RETUNE_STEP, _RETUNE_PARTS = 0.035, 5  # s between the parts of retuning, so that the gains are new about once a lag


class Estimate(NamedTuple):
    """What is known of the vehicle at one tick.

    Attributes:
        state: The vehicle, stamped with the flight time.
        elapsed: As in `Demand`, and so are `velocity`, `thrust`, `drift` and `corrections`.
        measured: The present forces, or `None` if nothing reads them.
        tuning: The lags and gains that the measurement was made with.
    """

    state: State
    elapsed: float
    velocity: Array
    thrust: float
    drift: Array
    corrections: Vector
    measured: Measurement | None
    tuning: Tuning


class Estimator(Stateful):
    """Follows the vehicle from its states and the setpoints that led to them.

    Args:
        config: A resolved config.
        thrust_lag: The time constant of the nominal thrust, in s.
        lags: The total, the delay and the spread of the attitude's lag and of the thrust's, from an earlier flight.
        always: Whether to measure the disturbance and the lags even if the configured law does not read them.

    Attributes:
        tuning: The newest lags and gains.
        throttle: The throttle that was sent, through `thrust_lag`.
    """

    def __init__(
        self, config: TrackerConfig, thrust_lag: float, lags: Sequence[Sequence[float]] | None, always: bool
    ) -> None:
        tunes_itself = config.controller.tunes_itself
        # The gains and lags of a law that does not tune itself are settings of that law, and say nothing here.
        self._config = given = config.controller if tunes_itself else ControllerConfig()
        self._mass, self._period, self._thrust_lag = config.mass, 1 / config.mission.rate, thrust_lag
        self._measures = tunes_itself or always
        attitude, thrust = map(_remembered, lags) if lags else _SLOW_VEHICLE
        # The noises are a twentieth of a degree and 0.2 % of the weight. A wrong mass or hover throttle is a gain.
        self._attitude = LagFit(_prior(given.given("attitude_lag"), attitude), _ATTITUDE_BAND, noise=1e-3)
        self._thrust = LagFit(_prior(given.given("thrust_lag"), thrust), _THRUST_BAND, noise=0.02, gain_error=1.6)
        self._thrust_model, self._observer = LagModel(), DisturbanceObserver(given.given("observer_time"))
        self._drift = Drift(config.controller.drift_time, with_rate=tunes_itself)
        self._last: State | None = None
        self._axis = self._corrections = ZERO
        self._nominal_lift = self._felt_lift = GRAVITY
        self._was_climbing = self._was_busy = False
        self._retune_at, self._part, self._blind_time = -math.inf, -1, 0.0
        self.throttle, self.tuning = 0.0, tune(given, self._attitude.lag, self._thrust.lag, self._period)

    @property
    def is_blind(self) -> bool:
        """Whether the accelerometer has been missing for longer than a gap."""
        return self._blind_time > GAP

    def update(
        self, state: State, moment: Moment, sent: Setpoint | None, hover: float, rate: Vector, climbing: bool
    ) -> Estimate:
        """Return the estimate at a new state.

        Args:
            state: Finite.
            moment: Its place in time.
            sent: The setpoint in force since the last state, if there was one.
            hover: The throttle that holds the vehicle up.
            rate: `3`, how fast a learner last expected the disturbance to change, in m/s³.
            climbing: Whether the vehicle is taking off. The lags and the observer then learn nothing.
        """
        time, sent, drift = moment.time, sent or Setpoint(state.attitude, hover), self._drift
        if time != state.time:
            state = State(time, state.position, state.velocity, state.attitude, state.specific_force)
        last, self._last = self._last, state
        since = time - last.time if last else math.inf
        self.throttle = low_pass(self.throttle, sent.throttle, since, self._thrust_lag)
        self._blind_time = self._blind_time + min(since, GAP) if state.specific_force is None else 0.0

        motion, self._corrections = (state.position.tolist(), state.velocity.tolist()), drift.corrections
        if last and moment.follows:
            drift.update(time, since, slip(since, (last.position.tolist(), last.velocity.tolist()), motion))
        else:
            drift.update(time, 0.0, ZERO)

        before = last if moment.follows and climbing == self._was_climbing else None
        self._was_climbing, thrust, measured = climbing, GRAVITY * self.throttle / hover, None
        if self._measures and climbing:
            measured = self._observer.climb(before, state, to_world(state.attitude.tolist(), (0.0, 0.0, thrust)))
        elif self._measures:
            measured = self._measure(before, state, sent, GRAVITY * sent.throttle / hover, rate)
        (u, v, w), (a, b, c), elapsed = motion[1], drift.bias, since if before else 0.0
        velocity, thrust = np.array((u + a, v + b, w + c)), self._mass * thrust
        return Estimate(
            state, elapsed, velocity, thrust, np.array(drift.rate), drift.corrections, measured, self.tuning
        )

    def _measure(self, before: State | None, state: State, sent: Setpoint, asked: float, rate: Vector) -> Measurement:
        """Return the forces, and record what the lags' fits need. `asked` is the thrust sent for each kg."""
        if before is None:
            for part in (self._attitude, self._thrust, self._thrust_model):
                part.restart()
        time, (a, b, c), lag = state.time, self._axis, self._thrust.lag
        x, y, z = self._axis = to_world(state.attitude.tolist(), (0.0, 0.0, 1.0))
        self._attitude.record(time, complex(x, y), *_direction(sent))
        thrust = self._thrust_model.advance(time, asked, lag)
        force = thrust * x, thrust * y, thrust * z
        if before is None:
            return self._observer.restart(force)
        raw = self._observer.read(before, state, thrust, ((a + x) / 2, (b + y) / 2, (c + z) / 2))
        felt, elapsed = thrust + dot(self._axis, raw), time - before.time
        self._thrust.record(time, felt, asked)
        self._nominal_lift = low_pass(self._nominal_lift, thrust, elapsed, _MASS_TIME)
        self._felt_lift = low_pass(self._felt_lift, felt, elapsed, _MASS_TIME)
        filtered = self._observer.filter(time, elapsed, raw, self.tuning, lag.total, rate, self._corrections)
        return Measurement.of(force, raw, *filtered, ZERO)

    def retune(self, guard: OscillationGuard | None, busy: bool) -> None:
        """Do the next part of refitting the lags and the gains, if it is due. They are spread out to keep ticks short.

        Args:
            guard: The law's, which softens the gains.
            busy: Whether this tick has completed a label. It then has enough to do, unless every tick does.
        """
        was_busy, self._was_busy = self._was_busy, busy
        if not (self._measures and self._last) or (busy and not was_busy):
            return
        time, attitude, thrust = self._last.time, self._attitude, self._thrust
        self._retune_at = max(self._retune_at, time - _RETUNE_PARTS * _RETUNE_STEP)
        if self._retune_at > time:
            attitude.score()
            thrust.score()
        while self._retune_at <= time:
            self._retune_at, self._part = self._retune_at + _RETUNE_STEP, (self._part + 1) % _RETUNE_PARTS
            match self._part:
                case 0:
                    attitude.simulate()
                case 1:
                    attitude.refresh()
                case 2:
                    thrust.simulate()
                case 3:
                    thrust.refresh(longest=attitude.lag.total)  # The attitude waits for the same link and motors.
                case _:
                    softer = (guard.back_off, guard.smoothing) if guard else (1.0, 0.0)
                    ratio = self._nominal_lift / self._felt_lift if self._felt_lift > 0 else 1.0
                    lags = attitude.lag, thrust.lag
                    self.tuning = tune(self._config, *lags, self._period, *softer, self._corrections, ratio)


def _remembered(lag: Sequence[float]) -> Lag:
    total, delay, spread = lag
    return Lag(total, delay, max(spread, _REMEMBERED_SPREAD * total, 1e-3))


def _prior(given: float | None, otherwise: Lag) -> Lag:
    return otherwise if given is None else Lag(given, _DELAY_SHARE * given)


def _direction(setpoint: Setpoint) -> tuple[complex, complex]:
    """Return the horizontal part of a setpoint's thrust direction, and the rate of change that it feeds forward."""
    attitude = setpoint.attitude.tolist()
    up = complex(*to_world(attitude, (0.0, 0.0, 1.0))[:2])
    if setpoint.body_rates is None:
        return up, 0.0
    roll, pitch, _ = setpoint.body_rates.tolist()
    return up, complex(*to_world(attitude, (pitch, -roll, 0.0))[:2])
