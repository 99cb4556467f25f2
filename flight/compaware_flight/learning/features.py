"""The row of inputs from which a forecast is made.

A row is [state | history | thrust]. The state enters a Matérn kernel. The history, which stands in for hidden states
such as slosh, enters a linear one. The thrust, present if its gain is learned, is a control-affine kernel's input.

With `labels` among the inputs the GP learns the change from the last label. That change and the history are divided
by its running RMS, so that one prior suits a calm 30 g vehicle and a shaken 2 kg one.

The prior's numbers were fitted to seven real flights of three vehicles, and rounded. See docs/learning.md.
"""

from dataclasses import dataclass

import numpy as np

from compaware_flight.geometry import rotation_matrix
from compaware_flight.learning.config import Input, LearnerConfig
from compaware_flight.learning.labels import Labeller
from compaware_flight.state import GRAVITY, Array

_DISTURBANCE, _THRUST, _ACCELERATION, _TURNING = range(4)
_NOW = (0.0, 0.0)


@dataclass(frozen=True)
class Signal:
    """One vector of the history.

    Attributes:
        input: The input that brings it in.
        quantity: Its place in `Labeller.rates`. Disturbance and thrust are taken less their mean over the last label.
        span: What it is averaged over, in label periods before now. `_NOW` is the present thrust or velocity.
        horizontal: The prior standard deviation of its weight along x and y.
        vertical: The same along z.
    """

    input: Input
    quantity: int
    span: tuple[float, float]
    horizontal: float
    vertical: float


SIGNALS = (
    Signal("labels", _DISTURBANCE, (0.5, 0), 0.15, 0.3),
    Signal("labels", _DISTURBANCE, (2, 1), 0.2, 0.3),
    Signal("labels", _DISTURBANCE, (3, 2), 0.2, 0.1),
    Signal("labels", _DISTURBANCE, (4, 3), 0.15, 0.1),
    Signal("labels", _DISTURBANCE, (7, 4), 0.1, 0.1),
    Signal("labels", _DISTURBANCE, (20, 0), 0.2, 0.2),
    Signal("thrust", _THRUST, _NOW, 0.25, 0.6),
    Signal("thrust", _THRUST, (0.5, 0), 0.3, 0.3),
    Signal("thrust", _THRUST, (2, 1), 0.1, 0.4),
    Signal("thrust", _THRUST, (3, 2), 0.1, 0.2),
    Signal("motion", _ACCELERATION, _NOW, 0.04, 0.02),
    Signal("motion", _ACCELERATION, (1, 0), 0.1, 0.02),
    Signal("motion", _TURNING, (0.3, 0), 0.25, 0.25),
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
        baseline: `3`, in m/s².
        scale: `3`, in m/s².
        usual_thrust: `3`, from which the GP's thrust input is measured, in m/s².
    """

    row: Array
    baseline: Array
    scale: Array
    usual_thrust: Array

    def thrust_input(self, thrust: Array) -> Array:
        """Return the GP's control input for a `3` thrust in m/s²."""
        return (thrust - self.usual_thrust) / self.scale


class Features:
    """Makes the queries for a choice of inputs."""

    def __init__(self, config: LearnerConfig) -> None:
        self.signals = [signal for signal in SIGNALS if signal.input in config.inputs]
        self.lengthscales = {name: scales for name, scales in LENGTHSCALES.items() if name in config.inputs}
        self.relative = "labels" in config.inputs
        self._spans = np.array([(1, 0), *((1, 0) if signal.span == _NOW else signal.span for signal in self.signals)])
        self._quantities = np.array([signal.quantity for signal in self.signals], dtype=int)
        self._present = np.array([signal.span == _NOW for signal in self.signals], dtype=bool)

    def query(self, labeller: Labeller, volatility: Array, time: float) -> Query:
        """Return the query at the labeller's newest state, which must lie at least one label after a gap.

        Args:
            labeller: Holds the history.
            volatility: `3`, the running RMS of the change from label to label, in m/s².
            time: The value of the `time` input, in s.
        """
        state = labeller.state
        assert state is not None
        rates = labeller.rates(self._spans)[:, :4]
        last, zero = rates[0].copy(), np.zeros(3)
        rates[1:][self._present] = [zero, labeller.thrust, state.velocity, zero]
        rates[:, :_ACCELERATION] -= last[:_ACCELERATION]
        history = rates[1 + np.arange(len(self.signals)), self._quantities]

        axes = rotation_matrix(state.attitude)[:2, ::-2].T.ravel()
        values = {"position": state.position, "velocity": state.velocity, "attitude": axes, "time": [time]}
        scale = volatility if self.relative else np.ones(3)
        row = np.concatenate([*(values[name] for name in self.lengthscales), (history / scale).ravel()])
        if self.relative:
            return Query(row, last[_DISTURBANCE], scale, last[_THRUST])
        return Query(row, zero, scale, np.array([0.0, 0.0, GRAVITY]))
