"""The gains of `compaware_flight.tracking.tuning`, for each share of dead time in the lag.

In units of the lag, the plant is P = e^(−sT) / (1 + (1 − T) s) and the loop is (k_a + k_v / s + k_p / s²) P. Under a
white force the error's variance is about 1 / (2 k_p k_v), so a grid search finds the largest product that keeps the
margins.
"""

import numpy as np

from benchmarks.harness import print_table
from compaware_flight.tracking.tuning import GAIN_MARGIN, PHASE_MARGIN

SHARES = 0.25, 0.35, 0.5, 0.6, 0.7, 0.85, 1.0
SLACK = 1.04  # on every margin, so that they also hold between the rows
PEAK_SENSITIVITY = 2.0
"""The usual limit on 1 / |1 + loop|. The two margins alone allow 2.15, at which a swinging load costs a third more."""
OWN_GAIN = 0.37
"""k_a × T / L. With all of the lag a dead time, k_a alone then takes three quarters of the gain margin."""
MOST_ACCELERATION_GAIN = 0.75
"""An attitude loop has a resonance that the model lacks. That of RotorPy's Crazyflie, at 3.5 Hz, takes the peak
sensitivity to 3 at a gain of 0.9, and rings at 1.05."""


def best_gains(share: float) -> tuple[float, float, float]:
    """Return k_p L², k_v L and k_a."""
    s = 1j * np.geomspace(0.05, 200, 400)
    acceleration, plant = round(min(OWN_GAIN / share, MOST_ACCELERATION_GAIN), 2), np.exp(-s * share)
    plant /= 1 + (1 - share) * s
    positions, velocities = np.arange(0.2, 1.4, 0.02), np.arange(0.5, 2.6, 0.05)
    loop = (acceleration + velocities[:, None] / s + positions[:, None, None] / s**2) * plant
    size, lead = abs(loop), np.degrees(np.unwrap(np.angle(-loop)))
    phase_margin = np.take_along_axis(lead, np.argmax(size < 1, -1)[..., None], -1)[..., 0]
    gain_margin = 1 / np.where(lead < 0, size, 1e-9).max(-1)
    is_safe = (phase_margin >= SLACK * PHASE_MARGIN) & (gain_margin >= SLACK * GAIN_MARGIN)
    is_safe &= abs(1 + loop).min(-1) >= SLACK / PEAK_SENSITIVITY
    row, column = np.unravel_index((np.outer(positions, velocities) * is_safe).argmax(), is_safe.shape)
    return float(positions[row]), float(velocities[column]), acceleration


if __name__ == "__main__":
    rows = ([f"{value:.2f}" for value in (share, *best_gains(share))] for share in SHARES)
    print_table(["T / L", "k_p L²", "k_v L", "k_a"], rows)
