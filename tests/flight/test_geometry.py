import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from compaware_flight import geometry
from compaware_flight.link.frames import flip_attitude, flip_vector


def rotation(attitude):
    return Rotation.from_quat(np.roll(attitude, -1, axis=-1))


@pytest.fixture(params=[(), (20,)], ids=["one", "batch"])
def attitude(request):
    return geometry.normalise(np.random.default_rng(0).normal(size=(*request.param, 4)))


def test_axes_and_angles_match_scipy(attitude):
    matrix = rotation(attitude).as_matrix()
    np.testing.assert_allclose(geometry.rotation_matrix(attitude), matrix, atol=1e-12)
    np.testing.assert_allclose(geometry.body_z(attitude), matrix[..., 2], atol=1e-12)
    np.testing.assert_allclose(geometry.tilt(attitude), np.arccos(matrix[..., 2, 2]))
    np.testing.assert_allclose(geometry.to_euler(attitude), rotation(attitude).as_euler("xyz"))


def test_euler_angles_give_the_rotation_back(attitude):
    again = geometry.from_euler(*geometry.to_euler(attitude).T)
    np.testing.assert_allclose(rotation(again).as_matrix(), rotation(attitude).as_matrix(), atol=1e-12)


def test_products_and_inverses_match_scipy(attitude):
    other = geometry.from_euler(0.3, -0.2, 1.0)
    product = geometry.multiply(geometry.conjugate(other), attitude)
    expected = rotation(other).inv() * rotation(attitude)
    np.testing.assert_allclose(rotation(product).as_matrix(), expected.as_matrix(), atol=1e-12)


@pytest.mark.parametrize("heading", [0.0, 1.0, -2.5])
def test_a_thrust_direction_and_heading_fix_the_attitude(heading):
    direction = np.array([3.0, -2.0, 9.0])
    turn = rotation(geometry.from_thrust_direction(direction, heading))
    np.testing.assert_allclose(turn.apply([0, 0, 1]), direction / np.linalg.norm(direction))
    assert turn.as_euler("xyz")[2] == pytest.approx(heading)


def test_flipping_commutes_with_rotating(attitude):
    vector = np.array([1.0, 2.0, 3.0])
    flipped = rotation(flip_attitude(attitude)).apply(flip_vector(vector))
    np.testing.assert_allclose(flipped, flip_vector(rotation(attitude).apply(vector)), atol=1e-12)


def test_up_is_negative_z_for_the_autopilot():
    np.testing.assert_array_equal(flip_vector([1.0, 3.0, 2.0]), [1.0, -3.0, -2.0])


def test_single_vectors_are_turned_as_scipy_turns_them():
    attitude, vector = geometry.from_euler(0.3, -2.2, 1.0), [1.0, 2.0, -3.0]
    np.testing.assert_allclose(geometry.to_world(attitude, vector), rotation(attitude).apply(vector))
    np.testing.assert_allclose(geometry.to_body(attitude, vector), rotation(attitude).apply(vector, inverse=True))
