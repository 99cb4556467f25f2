"""The row of inputs from which a forecast is made.

A row is [state | history | thrust]. The state enters a Matérn kernel. The history, which stands in for hidden states
such as slosh and wind, enters a linear one. The thrust, present if its gain is learned, is a control-affine kernel's
input.

With `labels` among the inputs the GP learns the change from the last label. That change and the history are divided
by its running RMS, so that one prior suits a calm 30 g vehicle and a shaken 25 kg one.

The history follows from a model of the disturbance for each kg, with T the thrust and P the projection on the rotors'
plane:

    d = −k P (v − wind) + ε T + offset        (rotor drag, as in Faessler, Franchi and Scaramuzza 2018)

The wind and the offset, which holds the battery's sag, drift slowly, so a mean of past labels measures them. What
has changed since is linear in the changes of P v, of the tilt and of T. A label also carries the velocity's noise at
both its ends, over its length. The noise at its start is already in the past, and shows as a disagreement of the
velocity with the accelerometer and with the position.

The prior's numbers were fitted to public flights, and rounded. See docs/learning.md.
"""

from dataclasses import dataclass

import numpy as np

from compaware_flight.geometry import rotation_matrix
from compaware_flight.learning.config import Input, LearnerConfig
from compaware_flight.learning.labels import MEMORY, Labeller, Quantity
from compaware_flight.state import HOVER, Array

Span = tuple[float, float]
"""The start and the end of a stretch of the past, in label periods before now."""

# Three marks that stand in for a span.
_NOW, _COMMANDED, _NOTHING = (0.0, 0.0), (-1.0, -1.0), (np.inf, np.inf)
_LAST = (1.0, 0.0)


@dataclass(frozen=True)
class Signal:
    """One vector of the history: a quantity's mean over a span, less its mean over another.

    Attributes:
        input: The input that brings it in.
        quantity: What is averaged.
        span: `_NOW` is its present value, and `_COMMANDED` the thrust that is commanded from now on.
        less: The other span, or `_NOTHING`.
        horizontal: The prior standard deviation of its weight along x and y.
        vertical: The same along z.
        weights: The prior mean of its weight along x and y, and along z.
        limit: Where it is clipped, in running RMS, so that a glitch of one sensor has a bounded effect.
    """

    input: Input
    quantity: Quantity
    span: Span
    less: Span
    horizontal: float
    vertical: float
    weights: tuple[float, float] = (0.0, 0.0)
    limit: float = np.inf


SIGNALS = (
    Signal("labels", Quantity.DISTURBANCE, (0.5, 0), _LAST, 0.15, 0.3),
    Signal("labels", Quantity.DISTURBANCE, (2, 1), _LAST, 0.2, 0.3),
    Signal("labels", Quantity.DISTURBANCE, (3, 2), _LAST, 0.2, 0.1),
    Signal("labels", Quantity.DISTURBANCE, (4, 3), _LAST, 0.15, 0.1),
    Signal("labels", Quantity.DISTURBANCE, (7, 4), _LAST, 0.1, 0.1),
    Signal("labels", Quantity.DISTURBANCE, (20, 0), _LAST, 0.2, 0.2),
    Signal("thrust", Quantity.THRUST, _NOW, _LAST, 0.25, 0.6),
    Signal("thrust", Quantity.THRUST, (0.5, 0), _LAST, 0.3, 0.3),
    Signal("thrust", Quantity.THRUST, (2, 1), _LAST, 0.1, 0.4),
    Signal("thrust", Quantity.THRUST, (3, 2), _LAST, 0.1, 0.2),
    Signal("motion", Quantity.ACCELERATION, _NOW, _NOTHING, 0.04, 0.02),
    Signal("motion", Quantity.ACCELERATION, _LAST, _NOTHING, 0.1, 0.02),
    Signal("motion", Quantity.TURNING, (0.3, 0), _NOTHING, 0.25, 0.25),
    Signal("command", Quantity.THRUST, _COMMANDED, _NOW, 0.25, 0.6, weights=(-0.2, -0.15)),
    Signal("accelerometer", Quantity.SPECIFIC_FORCE, _NOW, _LAST, 0.06, 0.2, limit=30),
    Signal("accelerometer", Quantity.MISMATCH, _LAST, (20, 0), 0.15, 0.5, weights=(-0.1, -0.1), limit=8),
    Signal("accelerometer", Quantity.MISMATCH, (2, 1), (20, 0), 0.12, 0.15, weights=(-0.05, -0.05), limit=8),
    Signal("accelerometer", Quantity.MISMATCH, (4, 0), (20, 0), 0.25, 0.4, weights=(-0.15, 0), limit=8),
    Signal("slip", Quantity.SLIP, _LAST, (6, 0), 0.2, 0.03, weights=(0.1, 0.03), limit=8),
    Signal("slip", Quantity.SLIP, (2, 1), (6, 0), 0.06, 0.02, limit=8),
    Signal("drag", Quantity.AIRFLOW, _NOW, (6, 0), 0.25, 0.25, weights=(-0.1, -0.05)),
    Signal("drag", Quantity.AIRFLOW, _NOW, (20, 0), 0.03, 0.07, weights=(-0.05, -0.1)),
    Signal("drag", Quantity.TURNING, (20, 0), _NOTHING, 0.07, 0.6),
    Signal("drift", Quantity.DISTURBANCE, (6, 0), _LAST, 0.35, 0.25, weights=(0.25, 0.15)),
    Signal("drift", Quantity.DISTURBANCE, (MEMORY, 0), _LAST, 0.04, 0.1, weights=(0.1, 0.1)),
    Signal("drift", Quantity.THRUST, (20, 0), _LAST, 0.04, 0.06, weights=(0.03, 0.05)),
)

LENGTHSCALES: dict[Input, list[float]] = {
    "position": [1.0] * 3,  # m
    "velocity": [0.8] * 3,  # m/s
    "attitude": [0.15, 0.15, 1.0, 1.0],  # the horizontal parts of body z and of body x
    "time": [15.0],  # s
}


@dataclass(frozen=True)
class Query:
    """The inputs at one instant, and the map from the GP's output to an acceleration: baseline + scale × output.

    Attributes:
        row: The state and the history.
        history: `signals × 3`, the end of that row.
        last: `3`, the last label less any jolt, or zero if the labels are not an input, in m/s².
        baseline: `3`, the prior mean, in m/s².
        scale: `3`, in m/s².
        usual_thrust: `3`, from which the GP's thrust input is measured, in m/s².
    """

    row: Array
    history: Array
    last: Array
    baseline: Array
    scale: Array
    usual_thrust: Array

    def thrust_input(self, thrust: Array) -> Array:
        """Return the GP's `3` control input: the departure from the usual thrust, in units of `scale`.

        Args:
            thrust: `3`, the thrust force for each kg, in m/s².
        """
        return (thrust - self.usual_thrust) / self.scale


class Features:
    """Makes the queries for a choice of inputs.

    Args:
        config: Its `inputs` are used.

    Attributes:
        signals: Those of the history, in the order of a row.
        lengthscales: The prior lengthscales of each part of the state, in the order of a row.
        relative: Whether the GP learns the change from the last label.
        deviations: `signals × 3`, the prior standard deviation of each signal's weight on its own axis.
        weights: `signals × 3`, the prior mean of that weight, if the GP learns the change.
    """

    def __init__(self, config: LearnerConfig) -> None:
        self.signals = signals = [signal for signal in SIGNALS if signal.input in config.inputs]
        self.lengthscales = {name: scales for name, scales in LENGTHSCALES.items() if name in config.inputs}
        self.relative = "labels" in config.inputs
        self.deviations = np.array([[each.horizontal, each.horizontal, each.vertical] for each in signals])
        self.weights = np.array([[each.weights[0], *each.weights] for each in signals])
        marks = [_NOW, _COMMANDED, _NOTHING]
        spans = list(dict.fromkeys([*marks, _LAST, *(span for each in signals for span in (each.span, each.less))]))
        self._spans = np.array(spans[len(marks) :])
        self._first = np.array([spans.index(each.span) for each in signals], dtype=int)
        self._second = np.array([spans.index(each.less) for each in signals], dtype=int)
        self._quantities = np.array([each.quantity for each in signals], dtype=int)
        self._limits = np.array([each.limit for each in signals])[:, None]

    def query(self, labeller: Labeller, volatility: Array, time: float, command: float | None = None) -> Query:
        """Return the query at the labeller's newest state, which must lie at least one label after a gap.

        Args:
            labeller: Holds the history.
            volatility: `3`, the running RMS of the change from label to label, in m/s².
            time: The value of the `time` input, in s.
            command: The thrust from this state on, along body z, in N, where it is known before the forecast is.
        """
        state = labeller.state
        assert state is not None
        rotation, rates, present = rotation_matrix(state.attitude), labeller.rates(self._spans), labeller.present()
        last = rates[0]
        if not present[Quantity.SPECIFIC_FORCE].any():  # the accelerometer has just fallen silent
            present[Quantity.SPECIFIC_FORCE] = last[Quantity.SPECIFIC_FORCE]
        table = np.concatenate([[present, present, 0 * present], rates])
        if command is not None:
            table[1, Quantity.THRUST] = rotation[:, 2] * (command / labeller.mass)
        scale = volatility if self.relative else np.ones(3)
        history = (table[self._first, self._quantities] - table[self._second, self._quantities]) / scale
        history = history.clip(-self._limits, self._limits)

        axes = rotation[:2, ::-2].T.ravel()
        values = {"position": state.position, "velocity": state.velocity, "attitude": axes, "time": [time]}
        row = np.concatenate([*(values[name] for name in self.lengthscales), history.ravel()])
        if not self.relative:
            return Query(row, history, np.zeros(3), np.zeros(3), scale, HOVER)
        label = last[Quantity.DISTURBANCE]
        return Query(row, history, label, label + scale * (self.weights * history).sum(0), scale, last[Quantity.THRUST])
