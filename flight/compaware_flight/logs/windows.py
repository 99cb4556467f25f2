"""The short windows of time over which a log is tested against physics."""

import numpy as np

from compaware_flight.logs.timeline import period
from compaware_flight.state import Array


def windows(time: Array, length: float) -> Array:
    """Return the `2 × n` starts and ends of the windows that hold no gap, on a grid that a log's sources share."""
    step = period(time)
    length *= np.ceil(step / length)
    starts = length * np.unique(np.floor(time / length))
    starts = starts[(starts >= time[0]) & (starts + length <= time[-1])]
    gaps = np.append(0, np.cumsum(np.diff(time) > max(length / 2, 1.5 * step)))
    starts = starts[gaps[time.searchsorted(starts, "right") - 1] == gaps[time.searchsorted(starts + length)]]
    return np.stack([starts, starts + length])


def rates(time: Array, values: Array, edges: Array) -> Array:
    """Return the `n × 3` mean rates of change of `m × 3` values over windows."""
    first, last = np.stack([np.interp(edges, time, column) for column in values.T], axis=-1)
    return (last - first) / (edges[1] - edges[0])[:, None]
