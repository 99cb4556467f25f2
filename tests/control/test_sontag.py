from decimal import Decimal, localcontext

import pytest
import torch

from compaware_control import sontag


@pytest.mark.parametrize("a", [-1e8, -1.0, -1e-16, 0.0, 1e-16, 3.0, 1e8])
@pytest.mark.parametrize("b", [1e-8, -0.7, 1e6])
def test_it_matches_the_textbook_formula_in_high_precision(a, b):
    with localcontext() as context:
        context.prec = 100
        expected = float(-(Decimal(a) + (Decimal(a) ** 2 + Decimal(b) ** 4).sqrt()) / Decimal(b))
    assert float(sontag(torch.tensor(a), torch.tensor([b]))) == pytest.approx(expected, rel=1e-13, abs=0)


def test_the_rate_is_as_promised_for_several_inputs():
    a, b = torch.randn(50), torch.randn(50, 3)
    rate = a + (b * sontag(a, b, gain=2.0)).sum(-1)
    torch.testing.assert_close(rate, -(a**2 + 4 * b.norm(dim=-1) ** 4).sqrt())


def test_without_slope_the_input_and_its_gradient_are_finite():
    a, b = torch.tensor([-1.0, 0.0, 1.0], requires_grad=True), torch.zeros(3, 2, requires_grad=True)
    u = sontag(a, b)
    assert not u.any()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(u.sum(), (a, b)))


def test_the_gain_can_be_capped():
    b = torch.tensor([1e-3, 0.0])
    torch.testing.assert_close(sontag(torch.tensor(5.0), b, max_gain=4.0), -4 * b)
