"""How late the vehicle answers a command, found in flight from the commands and the telemetry alone.

For a channel, the thrust's direction or its size, a grid of `Lag` models runs beside the vehicle, as in multiple-model
adaptive estimation. Each is scored by its output error, and the scores weigh a broad prior. Both signals first pass a
band filter, which removes trim and slow disturbances below the band, and above it the fast dynamics that the model
lacks. A flight that excites nothing leaves the prior, which is slow, and so the gains stay soft. No test signal is
added.
"""

import bisect
import math

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from compaware_flight.rollback import Stateful
from compaware_flight.state import Array
from compaware_flight.tracking.lag import Lag

_LAGS = np.geomspace(0.008, 0.6, 21)[:, None]  # s, from a small rotor to a heavy frame, in steps of a quarter
_FINE_LAGS = np.geomspace(0.008, 0.6, 121)[:, None]  # in steps of 4 %, between which the weighted mean still moves
_REFINE = CubicSpline(np.log(_LAGS[:, 0]), np.eye(len(_LAGS)))(np.log(_FINE_LAGS[:, 0]))
"""A model's error is smooth in τ, so this matrix gives the errors of the fine grid without running its models."""
_DELAYS = np.array([0, 0.008, 0.016, 0.024, 0.034, 0.045, 0.058, 0.073, 0.09, 0.11, 0.135, 0.165, 0.2, 0.25])  # s
_SHORTEST_STEP = 0.015  # s; at a faster tick the models skip states, which costs little accuracy
_OUTLIER = 3.0  # usual errors, by the three-σ rule
_MEMORY = 30.0  # s; a few laps, so that a new load shows within a flight
_SHARE_SPREAD = 0.25  # the prior's σ on T / (τ + T), which leaves every share from 0 to 1 within reach
_EVIDENCE_RATE = 8.0
"""How many independent errors a second of flight counts as. Few, since the model is wrong in the same way for long."""


class LagFit(Stateful):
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
            self._lags, self._delays, fine, self._refine = _LAGS, _DELAYS, _FINE_LAGS, _REFINE
        else:
            self._delays = np.linspace(0.0, 0.9 * prior.total, len(_DELAYS))
            self._lags = fine = np.maximum(prior.total - self._delays, 1e-4)[None]
            self._refine = np.eye(1)
        self._totals = totals = fine + self._delays
        self._log_prior = -0.5 * ((self._delays / totals - prior.delay / max(prior.total, 1e-4)) / _SHARE_SPREAD) ** 2
        if prior.spread:
            self._log_prior -= 0.5 * (np.log(totals / prior.total) * prior.total / prior.spread) ** 2
            self._log_prior += np.log(fine * np.gradient(self._delays) / totals**2)  # each cell's area
        self._cross, self._power = np.zeros((2, len(self._lags), len(self._delays)))
        self._measured_power = self._duration = 0.0
        self._trust = 1.0
        self._commands: tuple[tuple[float, complex, complex], ...] = ()
        self._waiting: tuple[tuple[float, complex], ...] = ()
        self._unscored: tuple[NDArray[np.complex128], Array, tuple[complex, ...]] | None = None
        self._filters: list[tuple[complex, complex]] = []  # the trend and the output, for each of the three signals
        self._outputs, self._simulated_until = np.zeros(self._power.shape, dtype=complex), -math.inf
        self.refresh()

    def restart(self) -> None:
        """Forget the recent signals, as after a gap, and keep the evidence."""
        self.simulate()
        self._commands = ()

    def record(self, time: float, measured: complex, command: complex, rate: complex = 0.0) -> None:
        """Note a new state. The models catch up at the next `simulate`, which is cheaper than at every tick.

        Args:
            time: That of the state, in s.
            measured: The response in it.
            command: What was asked for since the previous state.
            rate: The rate of change that was fed forward with that, per s.
        """
        if not self._commands:  # as if all three had always been the same
            self._commands = (time - 1.0, 0j, 0j), (time, 0j, 0j)
            self._filters = [(measured, 0j), (command, 0j), (rate, 0j)]
            self._outputs, self._simulated_until = np.zeros(self._power.shape, dtype=complex), time
            return
        before, command_integral, rate_integral = self._commands[-1]
        elapsed, filters = time - before, []
        slow, fast = elapsed / (self._band[0] + elapsed), elapsed / (self._band[1] + elapsed)
        for signal, (trend, value) in zip((measured, command, rate), self._filters, strict=True):
            trend += (signal - trend) * slow
            filters.append((trend, value + (signal - trend - value) * fast))
        (_, measured), (_, command), (_, rate) = self._filters = filters
        # Commands are kept as running integrals, whose differences give the mean delayed command of any interval.
        self._commands += ((time, command_integral + command * elapsed, rate_integral + rate * elapsed),)
        if time - (self._waiting[-1][0] if self._waiting else self._simulated_until) >= _SHORTEST_STEP:
            self._waiting += ((time, measured),)

    def _responses(self, times: Array, steps: Array) -> NDArray[np.complex128]:
        """Run every model over `1 + k` times, and return the `k × lags × delays` responses at all but the first."""
        recorded, commands, rates = zip(*self._commands, strict=True)
        edges, steps = times[:, None, None] - self._delays, steps[:, None, None]
        integrals = np.interp(edges, recorded, commands)
        if rates[-1]:  # A rate acts as the command would if it were τ times that rate further on.
            integrals = integrals + self._lags * np.interp(edges, recorded, rates)
        kept = np.exp(-steps / self._lags)
        responses = (1 - kept) / steps * (integrals[1:] - integrals[:-1])
        for response, share in zip(responses, kept, strict=True):
            response += share * self._outputs
            self._outputs = response
        self._commands = self._commands[max(bisect.bisect_left(recorded, edges.item(-1)) - 1, 0) :]
        return responses

    def simulate(self) -> None:
        """Run every model over the recorded states."""
        self.score()
        if self._waiting:
            stamps, measured = zip(*self._waiting, strict=True)
            times, self._simulated_until, self._waiting = np.array([self._simulated_until, *stamps]), stamps[-1], ()
            steps = times[1:] - times[:-1]
            self._unscored = self._responses(times, steps).reshape(len(steps), -1), steps, measured

    def score(self) -> None:
        """Add what was last simulated to the sums of products from which each model's squared error follows.

        `refresh` does so if need be. Calling it on a tick of its own keeps the others short.
        """
        if self._unscored is None:
            return
        (responses, steps, measured), self._unscored, weights = self._unscored, None, []
        observed = np.array(measured)
        misses = np.abs(responses - observed[:, None]).min(1)
        for step, seen, miss in zip(steps.tolist(), measured, misses.tolist(), strict=True):
            # The loop answers a sudden force with a command, which looks like a slow response. So what no model
            # explains counts little, until it has passed through the band filter.
            error = miss**2 / (self._usual_error + self._noise**2)
            self._usual_error *= 1 + (min(error, _OUTLIER**2) - 1) * min(step, 0.5)
            self._trust = min(self._trust + step / (2 * sum(self._band)), 1.0, _OUTLIER**4 / (error**2 + 1e-9))
            weights.append(step * self._trust)
            self._measured_power += weights[-1] * abs(seen) ** 2
        weighted = responses.conj() * np.array(weights)[:, None]
        self._cross = self._cross + (weighted * observed[:, None]).real.sum(0).reshape(self._cross.shape)
        self._power = self._power + (weighted * responses).real.sum(0).reshape(self._power.shape)
        self._duration += sum(weights)

    def refresh(self, longest: float = math.inf) -> None:
        """Weigh the models by the evidence so far, and set `lag` to their weighted mean and spread.

        Args:
            longest: Models with a longer total lag are left out, in s. The quickest are always kept.
        """
        self.score()
        if self._duration > _MEMORY:
            kept, self._duration = _MEMORY / self._duration, _MEMORY
            self._cross, self._power = kept * self._cross, kept * self._power
            self._measured_power *= kept
        gain = np.minimum(np.maximum(self._cross / (self._power + 1e-30), 1 / self._gain_error), self._gain_error)
        errors = np.maximum(self._refine @ (self._measured_power + gain * (gain * self._power - 2 * self._cross)), 0)
        # The likelihood of n Gaussian errors of unknown variance is their sum of squares to the power −n/2.
        floor = self._noise**2 * self._duration + 1e-30
        log_weights = self._log_prior - _EVIDENCE_RATE * self._duration / 2 * np.log(errors + floor)
        log_weights[self._totals > max(longest, self._totals.min() + 1e-3)] = -np.inf
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        total = float(np.vdot(weights, self._totals))
        spread = math.sqrt(np.vdot(weights, (self._totals - total) ** 2))
        self.lag = Lag(total, float(weights.sum(0) @ self._delays), spread)
