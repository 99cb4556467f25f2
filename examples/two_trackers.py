"""Two vehicles swap places head on. Neither plans a way round: each keeps out of a sphere around the other."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

from compaware_flight.config import FlightConfig
from compaware_flight.state import State
from compaware_flight.tracking import LiveReference, Tracker

PERIOD, HOVER, LAG, RADIUS = 0.02, 0.5, 0.1, 0.4
WEIGHT = np.array([0, 0, 9.81])


def moved(state, setpoint):
    """Return the next state of a point mass whose attitude lags. Put your own vehicle here."""
    attitude = state.attitude + PERIOD / LAG * (setpoint.attitude - state.attitude)
    felt = WEIGHT * setpoint.throttle / HOVER
    velocity = state.velocity + PERIOD * (Rotation.from_quat(np.roll(attitude, -1)).apply(felt) - WEIGHT)
    position = state.position + PERIOD * (state.velocity + velocity) / 2
    return State(state.time + PERIOD, position, velocity, attitude / np.linalg.norm(attitude), felt)


def tracker_to(goal):
    """Return a tracker that flies to where the other vehicle starts."""
    live = LiveReference()
    live.update(0.5, goal)
    other = {"shape": "sphere", "name": "other", "centre": goal, "radius": RADIUS}
    return Tracker(FlightConfig(barriers=[other], reference={"max_speed": 1.2}), HOVER, live)


west, east = [-1.5, 0, 1], [1.5, 0, 1]
states = [State(0.0, np.array(start), np.zeros(3), np.array([1.0, 0, 0, 0]), WEIGHT) for start in (west, east)]
paths = []
with tracker_to(east) as first, tracker_to(west) as second:
    for tick in range(275):
        if tick % 2 == 0:  # Each hears of the other at 25 Hz.
            for tracker, other in ((first, states[1]), (second, states[0])):
                tracker.move_barrier("other", other.time, other.position, other.velocity)
        states = [moved(state, tracker.step(state)) for state, tracker in zip(states, (first, second), strict=True)]
        paths.append([state.position for state in states])

paths = np.array(paths)
gaps = np.linalg.norm(paths[:, 0] - paths[:, 1], axis=1)
print(f"They came within {gaps.min():.2f} m of each other, and had to keep {RADIUS} m.")
print(f"They ended at {paths[-1, 0].round(2)} and {paths[-1, 1].round(2)}.")
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(paths[:, :, 0], paths[:, :, 1], label=["flying to +x", "flying to −x"])
for centre in paths[gaps.argmin(), :, :2]:
    axes.add_patch(plt.Circle(centre, RADIUS / 2, color="0.85"))
axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
axes.legend()
figure.savefig("two_trackers.png", dpi=130)
print("The plot is in two_trackers.png")
