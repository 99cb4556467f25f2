"""How late the vehicle answers a command, found in flight from the commands and the telemetry alone.

A channel, the thrust's direction or its size, is modelled as a dead time T and a first-order lag τ:

    response = e^(−sT) / (1 + τs) × command

A grid of such models runs beside the vehicle, as in multiple-model adaptive estimation. Each is scored by its output
error, and the scores weigh a broad prior. Both signals first pass a band filter, which removes trim and slow
disturbances below the band, and above it the fast dynamics that the model lacks. A flight that excites nothing leaves
the prior, which is slow, and so the gains stay soft. No test signal is added.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

_LAGS = np.geomspace(0.008, 0.6, 26)[:, None]  # s
_DELAYS = np.array([0, 0.008, 0.016, 0.024, 0.034, 0.045, 0.058, 0.073, 0.09, 0.11, 0.135, 0.165, 0.2, 0.25])  # s
_SHORTEST_STEP = 0.015  # s; at a faster tick the models skip states, which costs little accuracy
_OUTLIER = 3.0  # usual errors
_MEMORY = 30.0  # s
_EVIDENCE_RATE = 8.0
"""How many independent errors a second of flight counts as. Few, since the model is wrong in the same way for long."""


@dataclass(frozen=True)
class Lag:
    """The step response of one channel, as the telemetry shows it.

    Attributes:
        total: The time to 63 % of a step, τ + T, in s.
        delay: The dead time T, in s. It holds the link's round trip, and any fast dynamics that act like a delay.
        spread: The standard deviation of `total`, in s.
    """

    total: float
    delay: float
    spread: float = 0.0

    @property
    def time_constant(self) -> float:
        """τ, in s."""
        return self.total - self.delay


class LagModel:
    """The response that a `Lag` predicts for a run of commands."""

    def __init__(self) -> None:
        self._commands: deque[tuple[float, float, float]] = deque(maxlen=128)
        self._response = 0.0

    def restart(self) -> None:
        """Go on as if the next command had always been in force."""
        self._commands.clear()

    def advance(self, time: float, command: float, lag: Lag) -> float:
        """Return the response at a time in s, given the command that was in force since the previous call."""
        if not self._commands:
            self._commands.append((-math.inf, time, command))
            self._response = command
            return command
        before = self._commands[-1][1]
        self._commands.append((before, time, command))
        start, end, change = before - lag.delay, time - lag.delay, 0.0
        for began, ended, value in reversed(self._commands):
            if ended <= start:
                break
            change += (value - self._response) * max(min(ended, end) - max(began, start), 0.0)
        self._response -= math.expm1((start - end) / lag.time_constant) * change / (end - start)
        return self._response


class _BandPass:
    def __init__(self, band: tuple[float, float], first: complex) -> None:
        self._band, self._trend, self._value = band, first, 0j

    def __call__(self, signal: complex, elapsed: float) -> complex:
        self._trend += (signal - self._trend) * elapsed / (self._band[0] + elapsed)
        self._value += (signal - self._trend - self._value) * elapsed / (self._band[1] + elapsed)
        return self._value


class LagFit:
    """Finds the lag of one channel. Signals are complex numbers, so that one fit serves both horizontal axes.

    Args:
        prior: What to believe before there is evidence. With no spread, only the delay's share is left to find.
        band: The time constants of the high-pass and the low-pass filter, in s.
        noise: The error, in the signal's unit, below which a better fit is no evidence.
        gain_error: By what factor the channel's static gain may differ from 1.

    Attributes:
        lag: The estimate, as of the last `refresh`.
    """

    def __init__(self, prior: Lag, band: tuple[float, float], noise: float, gain_error: float = 1.0) -> None:
        self._band, self._noise, self._gain_error = band, noise, gain_error
        self._usual_error = (5 * noise) ** 2
        if prior.spread:
            self._lags, self._delays = _LAGS, _DELAYS
        else:
            self._delays = np.linspace(0.0, 0.9 * prior.total, len(_DELAYS))
            self._lags = np.maximum(prior.total - self._delays, 1e-4)[None]
        self._totals = totals = self._lags + self._delays
        self._log_prior = -0.5 * ((self._delays / totals - prior.delay / max(prior.total, 1e-4)) / 0.25) ** 2
        if prior.spread:
            self._log_prior -= 0.5 * (np.log(totals / prior.total) * prior.total / prior.spread) ** 2
            self._log_prior += np.log(self._lags * np.gradient(self._delays) / totals**2)  # each cell's area
        self._cross, self._power = np.zeros((2, *totals.shape))
        self._measured_power = self._duration = 0.0
        self._trust = 1.0
        self._history: deque[tuple[float, complex, complex]] = deque()
        self.refresh()

    def restart(self) -> None:
        """Forget the recent signals, as after a gap, and keep the evidence."""
        self._history.clear()

    def update(self, time: float, measured: complex, command: complex, rate: complex = 0.0) -> None:
        """Run the models up to a new state, and score them against it.

        Args:
            time: That of the state, in s.
            measured: The response in it.
            command: What was asked for since the previous state.
            rate: The rate of change that was fed forward with that, per s.
        """
        history = self._history
        if not history:  # as if all three had always been the same
            history.extend([(time - 1.0, 0.0, 0.0), (time, 0.0, 0.0)])
            self._filters = [_BandPass(self._band, signal) for signal in (measured, command, rate)]
            self._outputs = np.zeros(self._totals.shape, dtype=complex)
            self._integrals, self._time = (self._outputs[0].copy(), self._outputs[0].copy()), time
            return
        before, command_integral, rate_integral = history[-1]
        elapsed = time - before
        signals = zip(self._filters, (measured, command, rate), strict=True)
        measured, command, rate = (band(signal, elapsed) for band, signal in signals)

        # Commands are kept as running integrals, whose differences give the mean delayed command of any interval.
        history.append((time, command_integral + command * elapsed, rate_integral + rate * elapsed))
        if time - self._time >= _SHORTEST_STEP:
            self._score(time, measured)

    def _score(self, time: float, measured: complex) -> None:
        history, elapsed, self._time = self._history, time - self._time, time
        while history[1][0] < time - self._delays[-1]:
            history.popleft()
        times, commands, rates = zip(*history, strict=True)
        edges, (old_commands, old_rates) = time - self._delays, self._integrals
        new_commands, new_rates = np.interp(edges, times, commands), old_rates
        inputs = (new_commands - old_commands) / elapsed
        if rates[-1]:  # A rate acts as the command would if it were τ times that rate further on.
            new_rates = np.interp(edges, times, rates)
            inputs = inputs + self._lags * ((new_rates - old_rates) / elapsed)
        self._integrals = new_commands, new_rates
        self._outputs += np.expm1(-elapsed / self._lags) * (self._outputs - inputs)

        # The loop answers a sudden force with a command, which looks like a slow response. Such moments count little.
        error = abs(measured - self._outputs.flat[self._best]) ** 2 / (self._usual_error + self._noise**2)
        self._usual_error *= 1 + (min(error, _OUTLIER**2) - 1) * min(elapsed, 0.5)
        self._trust = min(self._trust + elapsed / (2 * sum(self._band)), 1.0, _OUTLIER**4 / (error**2 + 1e-9))
        elapsed *= self._trust
        weighted = self._outputs.conj() * elapsed
        self._cross += (weighted * measured).real
        self._power += (weighted * self._outputs).real
        self._measured_power += elapsed * abs(measured) ** 2
        self._duration += elapsed

    def refresh(self, longest: float = math.inf) -> None:
        """Weigh the models by the evidence so far, leaving out those whose total lag exceeds `longest` s."""
        if self._duration > _MEMORY:
            kept, self._duration = _MEMORY / self._duration, _MEMORY
            self._cross, self._power = kept * self._cross, kept * self._power
            self._measured_power *= kept
        gain = np.clip(self._cross / (self._power + 1e-30), 1 / self._gain_error, self._gain_error)
        errors = self._measured_power + gain * (gain * self._power - 2 * self._cross)
        # The likelihood of n Gaussian errors of unknown variance is their sum of squares to the power −n/2.
        floor = self._noise**2 * self._duration + 1e-30
        log_weights = self._log_prior - _EVIDENCE_RATE * self._duration / 2 * np.log(errors + floor)
        log_weights[self._totals > max(longest, self._totals.min() + 1e-3)] = -np.inf
        self._best = int(log_weights.argmax())
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        total = float(np.vdot(weights, self._totals))
        spread = math.sqrt(np.vdot(weights, (self._totals - total) ** 2))
        self.lag = Lag(total, float(weights.sum(0) @ self._delays), spread)
