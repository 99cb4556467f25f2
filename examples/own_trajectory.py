"""Fly your own path in the simulator: a rising spiral, with the learner and without it."""

import math
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from compaware_flight.config import FlightConfig
from compaware_flight.files import read_table
from compaware_flight.mission import fly
from compaware_flight.tracking.config import ControllerConfig, ReferenceConfig


def spiral(time):
    """Return x, y and z in m from the take-off point."""
    radius = 0.1 * time
    return radius * math.cos(1.2 * time), radius * math.sin(1.2 * time), 0.8 + 0.08 * time


reference = ReferenceConfig.from_function(spiral, duration=10.0)
figure, (above, errors) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

for law in ("nominal", "predictive"):
    with tempfile.TemporaryDirectory() as folder:
        summary = fly(FlightConfig(reference=reference, controller=ControllerConfig(law=law)), folder)
        rows = read_table(Path(folder, "flight.csv"), ["t", "px", "py", "pz", "ref_px", "ref_py", "ref_pz"])
    print(f"{law}: {summary['outcome']}, RMSE {1e3 * math.hypot(*summary['rmse']):.0f} mm")
    distance = np.linalg.norm(rows.stack(["px", "py", "pz"]) - rows.stack(["ref_px", "ref_py", "ref_pz"]), axis=1)
    above.plot(rows["px"], rows["py"], label=law)
    errors.plot(rows["t"], 1e3 * distance)

above.plot(rows["ref_px"], rows["ref_py"], "k--", linewidth=0.8, label="reference")
above.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
above.legend()
errors.set(xlabel="time (s)", ylabel="distance from the reference (mm)")
figure.savefig("own_trajectory.png", dpi=130)
print("The plot is in own_trajectory.png")
