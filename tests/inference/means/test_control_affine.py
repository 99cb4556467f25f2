import pytest
import torch

from gpytorch_compaware import ControlAffineMean

ROWS = torch.tensor([[1.0, 2.0, 10.0], [3.0, 4.0, -1.0], [0.0, 0.0, 5.0]])


def test_outputs_come_before_points():
    mean = ControlAffineMean(lambda x: -x, lambda x: x.unsqueeze(-1), state_dim=2)
    assert mean(ROWS).tolist() == [[9, -6, 0], [18, -8, 0]]


def test_one_output_has_no_output_axis():
    mean = ControlAffineMean(lambda x: x[..., 0], lambda x: x[..., 1:], state_dim=2)
    assert mean(ROWS).tolist() == [21, -1, 0]


def test_a_nominal_model_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"got \(3, 2\) and \(3, 2\)"):
        ControlAffineMean(lambda x: x, lambda x: x, state_dim=2)(ROWS)
