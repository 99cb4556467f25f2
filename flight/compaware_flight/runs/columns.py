"""The columns of a run's tables, for those who write them and those who read them back."""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from compaware_flight.files import Table
from compaware_flight.state import Array


def vector(*stems: str) -> list[str]:
    """Return the names of the x, y and z columns of each vector."""
    return [stem + axis for stem in stems for axis in "xyz"]


POSITION, REFERENCE = vector("p"), vector("ref_p")

FLIGHT_COLUMNS = (
    *("t", *POSITION, *vector("v"), "qw", *vector("q"), "thrust", *REFERENCE, "phase", "throttle"),
    *(*vector("force_", "mean_", "std_", "beta_"), "source"),
    *(*vector("label_", "label_mean_", "label_std_"), "tick", *vector("a")),
    *("barrier_distance", "barrier_stand_off", "barrier", "barrier_index", *vector("barrier_")),
    *("tilt", "sent_tilt", "yaw", "ref_yaw", "limit", "filtered", "oscillations", *vector("wanted_", "goal_p")),
)

PREDICTION_COLUMNS = ("t_start", "t_end", *vector("label_", "mean_", "std_"))

FORECASTERS = {
    "learner": "learner",
    "autoregression": "autoregression",
    "moving_average": "moving average",
    "last_value": "last label",
}
"""What tables call each forecaster, by its key in a summary's `horizons`."""

FILTERS = ("moving_average", "autoregression")

CONTEXT_COLUMNS = ("t_end", *vector("p", *(f"{name}_" for name in FILTERS)))
"""The columns of a replay's `context.csv`: for each label, the position at its end and each filter's forecast."""

Z_95 = NormalDist().inv_cdf(0.975)
"""The half-width of a prediction's 95 % interval, in units of its `std`."""


def is_tracking(flight: Table) -> NDArray[np.bool_]:
    """Return an `n` mask of the rows of a flight that belong to its tracking phase.

    Args:
        flight: Its table. If `phase` is not among its text columns, every row counts.
    """
    return np.array(flight.text.get("phase", ["tracking"] * len(flight))) == "tracking"


def tracking_errors(flight: Table) -> Array:
    """Return the `n × 3` position less the reference, in m.

    Args:
        flight: Its table, read with the `POSITION` and `REFERENCE` columns.
    """
    return flight.stack(POSITION) - flight.stack(REFERENCE)
