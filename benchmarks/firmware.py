"""Scores flights on real firmware in its own simulator (SITL): their estimated and true errors, and their calm.

Give it the folders of runs, such as those that `pytest tests/flight/firmware -k tracks --basetemp DIR` leaves. That
bench has the simulator stream its true position, which the run's flight.tlog then holds beside the estimate.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from pymavlink import mavutil
from scipy import signal, spatial

from benchmarks.harness import print_table
from compaware_flight import geometry, runs
from compaware_flight.files import read_table
from compaware_flight.runs.columns import is_tracking, vector
from compaware_flight.state import Array

RIPPLE_BAND = 0.6, 3.0  # Hz; above the default path's own frequencies, and where a loop with too much gain rings
METRES_PER_UNIT = 1e-7 * math.pi / 180 * 6_371_000  # of latitude
ROUNDING = 2e-5  # m/s; flight.csv keeps six digits
ATTITUDE = ["qw", *vector("q")]


def ripple(times: Array, attitudes: Array) -> float:
    """Return the RMS tilt within `RIPPLE_BAND`, in degrees."""
    even = np.arange(times[0], times[-1], 0.02)
    tilts = [np.interp(even, times, tilt) for tilt in geometry.body_z(attitudes).T[:2]]
    band = signal.sosfiltfilt(signal.butter(3, RIPPLE_BAND, "bandpass", fs=50, output="sos"), tilts)
    return math.degrees(math.hypot(*band.std(1)))


def true_positions(tlog: Path, velocities: Array) -> Array:
    """Return the `n × 3` true positions, in m from any origin, when the autopilot reported these `n × 3` velocities.

    A velocity serves as its report's fingerprint, since the table and the log are on different clocks. A row that
    matches no report, as after a jump, is NaN. So is every row if the log holds no truth.
    """
    reports, truths = [], []
    log = mavutil.mavlink_connection(str(tlog))
    while message := log.recv_msg():
        match message.get_type():
            case "LOCAL_POSITION_NED":
                reports.append([message._timestamp, message.vx, -message.vy, -message.vz])
            case "HIL_STATE_QUATERNION":  # PX4
                truths.append([message._timestamp, message.lat, -message.lon, message.alt * 1e-3])
            case "SIM_STATE":  # ArduCopter
                truths.append([message._timestamp, message.lat_int, -message.lon_int, message.alt])
    log.close()
    if not truths:
        return np.full_like(velocities, math.nan)
    report, truth = np.array(reports), np.array(truths).T
    distances, rows = spatial.KDTree(report[:, 1:]).query(velocities)
    times = np.where(distances < ROUNDING, report[rows, 0], math.nan)
    scales = METRES_PER_UNIT, METRES_PER_UNIT * math.cos(math.radians(truth[1, 0] * 1e-7)), 1.0
    return np.column_stack([np.interp(times, truth[0], axis) for axis in truth[1:]]) * scales


def figures(folder: Path) -> list[float]:
    """Return a flight's estimated and true errors along x, y and z in mm, its ripple, and how often it backed off.

    The true error is without its mean, since the estimate has an origin of its own.
    """
    columns = ["t", *ATTITUDE, *vector("v"), *vector("ref_p")]
    summary, table = runs.read_summary(folder), read_table(folder / runs.FLIGHT, columns, text=["phase"])
    if summary["outcome"] != "completed":
        raise SystemExit(f"{folder} ended with: {summary['outcome']}")
    rows = is_tracking(table)
    true = true_positions(folder / runs.TLOG, table.stack(vector("v"))[rows]) - table.stack(vector("ref_p"))[rows]
    errors = 1e3 * np.append(summary["rmse"], np.nanstd(true, axis=0))
    calm = ripple(table["t"][rows], table.stack(ATTITUDE)[rows])
    return [*errors, calm, (summary.get("tuning") or {}).get("oscillations", 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    rows = {folder.name: figures(folder) for folder in parser.parse_args().runs}
    rows["median"] = np.median(list(rows.values()), axis=0).tolist()

    def cells(row: list[float]) -> list[str]:
        errors = (", ".join(f"{error:.1f}" for error in part) for part in (row[:3], row[3:6]))
        return [*errors, f"{row[6]:.2f}", f"{row[7]:g}"]

    header = ["run", "RMSE in x, y, z (mm)", "true (mm)", "tilt ripple (°)", "oscillations"]
    print_table(header, ([name, *cells(row)] for name, row in rows.items()))


if __name__ == "__main__":
    main()
