import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.tracking.config import ReferenceConfig
from compaware_flight.tracking.references import reference, with_waypoints_read
from compaware_flight.tracking.trajectory import Chain, Transfer

SQUARE = ((5.0, 0.0, 0.0, 1.0), (8.0, 1.0, 0.0, 1.0), (11.0, 1.0, 1.0, 1.5), (14.0, 0.0, 1.0, 1.0))

TRAJECTORIES = {
    "circle": reference(ReferenceConfig(shape="circle", duration=9)),
    "eight": reference(ReferenceConfig(duration=11)),
    "shorter than its ramps": reference(ReferenceConfig(duration=3)),
    "waypoints": reference(ReferenceConfig(waypoints=SQUARE)),
    "chain": Chain([Transfer(np.zeros(3), np.ones(3), 2.0), Transfer(np.ones(3), np.array([2.0, 0, 1]), 3.0)]),
}


def sample(trajectory, count=3001):
    times = np.linspace(0, trajectory.duration, count)
    targets = [trajectory.at(time) for time in times]
    return times, *(np.array([getattr(t, name) for t in targets]) for name in ("position", "velocity", "acceleration"))


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_derivatives_match_finite_differences_and_both_ends_rest(name):
    times, position, velocity, acceleration = sample(TRAJECTORIES[name])
    np.testing.assert_allclose(np.gradient(position, times, axis=0), velocity, atol=1e-3)
    np.testing.assert_allclose(np.gradient(velocity, times, axis=0), acceleration, atol=2e-2)
    np.testing.assert_allclose([velocity[[0, -1]], acceleration[[0, -1]]], 0, atol=1e-12)


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_the_jerk_is_the_rate_of_the_acceleration(name):
    trajectory = TRAJECTORIES[name]
    for time in np.random.default_rng(0).uniform(0.01, trajectory.duration - 0.01, 50):
        change = trajectory.at(time + 1e-6).acceleration - trajectory.at(time - 1e-6).acceleration
        np.testing.assert_allclose(trajectory.at(time).jerk, change / 2e-6, atol=1e-5)


def test_shapes_have_the_size_asked_for():
    times, eight, *_ = sample(reference(ReferenceConfig(width=3, altitude=2, duration=12)))
    np.testing.assert_allclose(np.ptp(eight, axis=0), [3, 1.5, 0], atol=1e-3)
    assert (times[-1], eight[0, 2]) == (12, 2)
    np.testing.assert_allclose(np.hypot(*sample(TRAJECTORIES["circle"])[1].T[:2]), 1.2)
    assert np.ptp(sample(reference(ReferenceConfig(shape="hover")))[1], axis=0).max() == 0


def test_waypoints_are_met_half_a_ramp_after_their_times():
    path = TRAJECTORIES["waypoints"]
    reached = [path.at(time).position for time in (0, 3 + 1.25, 6 + 1.25, 9 + 2.5)]
    np.testing.assert_allclose(reached, np.array(SQUARE)[:, 1:], atol=1e-12)


def test_a_transfer_keeps_to_its_speed():
    velocity = sample(Transfer.at_speed(np.zeros(3), np.array([3.0, 4, 0]), 0.7))[2]
    assert np.linalg.norm(velocity, axis=1).max() == pytest.approx(0.7)


def test_a_function_becomes_the_same_path():
    def position(time):
        return np.sin(time), 0.1 * time, 1

    path = reference(ReferenceConfig.from_function(position, 10))
    np.testing.assert_allclose(path.at(5.03 + 1.25).position, position(5.03), atol=1e-5)
    np.testing.assert_allclose(path.at(5.03 + 1.25).acceleration, [-np.sin(5.03), 0, 0], atol=2e-3)


def test_a_spreadsheet_export_gives_the_same_waypoints(tmp_path):
    rows = [";".join(str(cell).replace(".", ",") for cell in row) for row in SQUARE]
    (tmp_path / "path.csv").write_text("\r\n".join(["T;X;Y;Z", *rows, ""]), encoding="utf-16")
    assert with_waypoints_read(ReferenceConfig(file=tmp_path / "path.csv")) == ReferenceConfig(waypoints=SQUARE)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("t,x,y,z\n0,0,0,1\n", "not 1"),
        ("t,x,y,z\n0,0,0,1\n2,1,0,1\n2,0,0,1\n", "waypoint 3"),
        ("t,x,y,z\n0,0,0,1\n1e9,1,0,1\n", "limit"),
        ("t,x,y,z\n0,0,0,1\n2,nan,0,1\n", "x"),
        ("t,x,y\n0,0,0\n2,1,0\n", "z"),
    ],
)
def test_an_unusable_file_is_refused_with_its_reason(tmp_path, text, reason):
    (tmp_path / "path.csv").write_text(text)
    with pytest.raises(InputError, match=rf"path\.csv.*{reason}"):
        reference(ReferenceConfig(file=tmp_path / "path.csv"))
