"""Scores flights on real firmware in its own simulator (SITL): their error, their calm, and the estimator's own error.

Give it the folders of runs, such as those that `pytest tests/flight/firmware -k tracks --basetemp DIR` leaves. That
bench has the simulator stream its true position, which the run's flight.tlog then holds beside the estimate.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from pymavlink import mavutil
from scipy import signal

from benchmarks.harness import print_table
from compaware_flight import geometry, runs
from compaware_flight.files import read_table
from compaware_flight.runs.columns import is_tracking, vector
from compaware_flight.state import Array

RIPPLE_BAND = 0.6, 3.0  # Hz; above the default path's own frequencies, and where a loop with too much gain rings
METRES_PER_UNIT = 1e-7 * math.pi / 180 * 6_371_000  # of latitude
ATTITUDE = ["qw", *vector("q")]


def ripple(times: Array, attitudes: Array) -> float:
    """Return the RMS tilt within `RIPPLE_BAND`, in degrees."""
    even = np.arange(times[0], times[-1], 0.02)
    tilts = [np.interp(even, times, tilt) for tilt in geometry.body_z(attitudes).T[:2]]
    band = signal.sosfiltfilt(signal.butter(3, RIPPLE_BAND, "bandpass", fs=50, output="sos"), tilts)
    return math.degrees(math.hypot(*band.std(1)))


def estimator_error(tlog: Path, duration: float) -> Array:
    """Return the `3` RMS of the estimated less the true position, without its mean, over the end of a flight, in m."""
    estimates, truths, end = [], [], 0.0
    log = mavutil.mavlink_connection(str(tlog))
    while message := log.recv_msg():
        match message.get_type():
            case "LOCAL_POSITION_NED":
                estimates.append([message._timestamp, message.x, message.y, -message.z])
            case "HIL_STATE_QUATERNION":  # PX4
                truths.append([message._timestamp, message.lat, message.lon, message.alt * 1e-3])
            case "SIM_STATE":  # ArduCopter
                truths.append([message._timestamp, message.lat_int, message.lon_int, message.alt])
            case "SET_ATTITUDE_TARGET":
                end = message._timestamp
    log.close()
    if not truths:
        return np.full(3, math.nan)
    estimate, truth = np.array([row for row in estimates if end - duration < row[0] <= end]).T, np.array(truths).T
    scales = METRES_PER_UNIT, METRES_PER_UNIT * math.cos(math.radians(truth[1, 0] * 1e-7)), 1.0
    true = [scale * np.interp(estimate[0], truth[0], axis) for scale, axis in zip(scales, truth[1:], strict=True)]
    return (estimate[1:] - true).std(1)


def figures(folder: Path) -> list[float]:
    """Return a flight's RMSE and its estimator's along x, y and z in mm, its ripple, and how often it backed off."""
    summary, table = runs.read_summary(folder), read_table(folder / runs.FLIGHT, ["t", *ATTITUDE], text=["phase"])
    if summary["outcome"] != "completed":
        raise SystemExit(f"{folder} ended with: {summary['outcome']}")
    times, attitudes = table["t"][is_tracking(table)], table.stack(ATTITUDE)[is_tracking(table)]
    errors = 1e3 * np.append(summary["rmse"], estimator_error(folder / "flight.tlog", times[-1] - times[0]))
    return [*errors, ripple(times, attitudes), (summary.get("tuning") or {}).get("oscillations", 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    rows = {folder.name: figures(folder) for folder in parser.parse_args().runs}
    rows["median"] = np.median(list(rows.values()), axis=0).tolist()

    def cells(row: list[float]) -> list[str]:
        errors = (", ".join(f"{error:.1f}" for error in part) for part in (row[:3], row[3:6]))
        return [*errors, f"{row[6]:.2f}", f"{row[7]:g}"]

    header = ["run", "RMSE in x, y, z (mm)", "the estimator's own (mm)", "tilt ripple (°)", "oscillations"]
    print_table(header, ([name, *cells(row)] for name, row in rows.items()))


if __name__ == "__main__":
    main()
