"""How much of the GP's forecast has lately come true.

With the forecast m of a label y, made before y was known, the factor α that would have left the least squared error is
Σ m y / Σ m². That is near 1 for a good model, and near 0 for a jet that has stopped or a load that swings at random.

`Trust` asks something else: whether acting on a forecast lowers the tracking error. A true forecast of a swinging load
fails there, and that error says nothing while a barrier holds the vehicle back.
"""

from compaware_flight.geometry import ZERO
from compaware_flight.rollback import Stateful
from compaware_flight.state import Vector

_MEMORY = 5.0  # s; about a lap, so that a feature which is met once a lap still counts
_BENEFIT_OF_DOUBT = 0.3  # (m/s³)² s; forecasts of under 0.25 m/s³, which move a vehicle by a millimetre, are let be
_BOLDNESS = 1.5
"""A whole forecast still beats none while α is over a half. It is cut only below two thirds, since α is noisy."""


class Skill(Stateful):
    """The recursive least squares for each axis.

    Attributes:
        shares: `3`, the factors on the forecast, from 0 to 1.
    """

    def __init__(self) -> None:
        self.shares: Vector = (1.0, 1.0, 1.0)
        self._cross = self._power = ZERO

    def score(self, forecast: Vector, label: Vector, elapsed: float) -> None:
        """Take a label and the unscaled forecast of it, each `3` in m/s³, and the time that they stand for, in s."""
        kept = _MEMORY / (_MEMORY + elapsed)
        self._cross = [kept * old + elapsed * m * y for old, m, y in zip(self._cross, forecast, label, strict=True)]
        self._power = [kept * old + elapsed * m * m for old, m in zip(self._power, forecast, strict=True)]
        self.shares = [
            min(max((_BOLDNESS * cross + _BENEFIT_OF_DOUBT) / (power + _BENEFIT_OF_DOUBT), 0.0), 1.0)
            for cross, power in zip(self._cross, self._power, strict=True)
        ]
