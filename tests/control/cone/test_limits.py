import math

import pytest
import torch

from compaware_control import InputSet


def test_a_box_drops_its_infinite_sides():
    limits = InputSet.box([-1, -math.inf], [2, 3])
    points = torch.tensor([[0, -1e9], [2.1, 0], [-1.1, 0], [0, 3.1]])
    assert (points @ limits.matrix.mT <= limits.bound).all(-1).tolist() == [True, False, False, False]


def test_the_corners_of_a_triangle_with_a_redundant_face():
    corners = InputSet.polytope([[-1, 0], [0, -1], [1, 1], [1, 0]], [0, 0, 1, 5]).vertices()
    assert sorted(corners.tolist()) == [[0, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: InputSet.box([1], [0]), "lower ≤ upper"),
        (lambda: InputSet.box([0, 0], [1]), "one length"),
        (lambda: InputSet.polytope([[1], [-1]], [0, -1]), "empty"),
        (lambda: InputSet.polytope([[1, 0]], [1, 2]), "one bound per face"),
        (lambda: InputSet.box([0], [math.inf]).vertices(), "bounded"),
    ],
)
def test_bad_limits_are_refused_with_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
