from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight.logs import LogConfig, read_log


@dataclass(frozen=True)
class Flight:
    """A flight with no disturbance, in closed form: at rest, off the ground from 2 s to 14 s, at rest again."""

    time: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    rotation: Rotation
    load: np.ndarray  # thrust as a share of the weight
    mass = 1.5
    hover_throttle = 0.4

    @property
    def flying(self):
        return self.load > 0

    @property
    def columns(self):
        values = [self.time, *self.position.T, *self.velocity.T, *self.rotation.as_quat()[:, [3, 0, 1, 2]].T]
        names = ["t", "px", "py", "pz", "vx", "vy", "vz", "qw", "qx", "qy", "qz"]
        return dict(zip(names, values, strict=True)) | {"thrust": self.load * self.mass * 9.81}

    @cached_property
    def ned(self):
        """Position, velocity and attitude as an autopilot has them."""
        turn = Rotation.from_euler("x", np.pi)
        return turn.apply(self.position), turn.apply(self.velocity), turn * self.rotation * turn.inv()

    def assert_read_as(self, log, tolerance=1e-5, share=0.5):
        (track,) = log.tracks
        rows = np.searchsorted(self.time, track.time - 1e-4)
        assert self.flying[rows].all()
        assert len(rows) > share * self.flying.sum()
        np.testing.assert_allclose(track.time, self.time[rows], atol=1e-5)
        np.testing.assert_allclose(track.position, self.position[rows], atol=tolerance)
        np.testing.assert_allclose(track.velocity, self.velocity[rows], atol=tolerance)
        assert (
            Rotation.from_quat(track.attitude[:, [1, 2, 3, 0]]) * self.rotation[rows].inv()
        ).magnitude().max() < 1e-3
        np.testing.assert_allclose(track.thrust, self.columns["thrust"][rows], rtol=0.02)


@pytest.fixture(scope="session")
def flight():
    time = np.arange(800) / 50
    phase = 2 * np.pi * np.clip((time[:, None] - 2) / 12, 0, 1) * [2, 3, 1]
    amplitude, rate = np.array([1.0, -0.5, 1.0]), 2 * np.pi / 12 * np.array([2, 3, 1])
    flying = (time > 2) & (time < 14)
    force = amplitude * rate**2 * np.cos(phase) + [0, 0, 9.81]
    direction = force / np.linalg.norm(force, axis=1, keepdims=True)
    lean = Rotation.from_quat(np.column_stack([-direction[:, 1], direction[:, 0], 0 * time, 1 + direction[:, 2]]))
    rotation = lean * Rotation.from_rotvec(np.outer(0.1 * time, [0, 0, 1]))
    load = flying * np.linalg.norm(force, axis=1) / 9.81
    return Flight(time, amplitude * (1 - np.cos(phase)), amplitude * rate * np.sin(phase), rotation, load)


def lively(time, bank=1.0):
    """Return a flight that is airborne throughout, bobs by a tenth of its weight, and turns its nose as it circles."""
    rate, amplitude = np.array([1.0, 1.0, 1.7]), np.array([bank, bank, 0.35])
    phase = rate * time[:, None] + [0, np.pi / 2, 0]
    force = -amplitude * rate**2 * np.sin(phase) + [0, 0, 9.81]
    direction = force / np.linalg.norm(force, axis=1, keepdims=True)
    lean = Rotation.from_quat(np.column_stack([-direction[:, 1], direction[:, 0], 0 * time, 1 + direction[:, 2]]))
    rotation = lean * Rotation.from_rotvec(np.outer(0.4 * np.sin(0.3 * time) + 0.8, [0, 0, 1]))
    position, velocity = amplitude * np.sin(phase) + [0, 0, 3], amplitude * rate * np.cos(phase)
    return Flight(time, position, velocity, rotation, np.linalg.norm(force, axis=1) / 9.81)


def false_force(log):
    """Return the RMS force, for each kg and over 0.2 s, that a learner would find in a flight that had none."""
    forces = []
    for track in log.tracks:
        lift = (
            Rotation.from_quat(track.attitude[:, [1, 2, 3, 0]]).apply([0, 0, 1]) * track.thrust[:, None] / Flight.mass
        )
        impulse = np.cumsum(np.diff(track.time)[:, None] * ((lift[1:] + lift[:-1]) / 2 - [0, 0, 9.81]), axis=0)
        rows = np.unique(track.time[1:].searchsorted(np.arange(track.time[1], track.time[-1], 0.2)))
        forces.append(np.diff((track.velocity[1:] - impulse)[rows], axis=0) / np.diff(track.time[1:][rows])[:, None])
    return np.sqrt(np.mean(np.vstack(forces) ** 2) * 3)


def seconds(log):
    return sum(np.ptp(track.time) for track in log.tracks)


@pytest.fixture
def read(tmp_path):
    """Read a log given as bytes or as CSV columns."""

    def read(content, name="log.csv", mass=Flight.mass, **config):
        path = tmp_path / name
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            np.savetxt(path, np.column_stack(list(content.values())), delimiter=",", header=",".join(content))
        return read_log(path, LogConfig(**config), mass)

    return read
