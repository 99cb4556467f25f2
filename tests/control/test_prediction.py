import pytest
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel

from compaware_control import predict, predict_affine
from gpytorch_compaware import ControlAffineKernel, condition
from gpytorch_compaware.policies import CG


def dense_std(posterior, rows, sigma):
    kernel, x, root = posterior.kernel, posterior.inputs, posterior.belief.root
    cross, prior = kernel(rows, x), kernel.diagonal(rows)
    exact = prior - (cross @ torch.linalg.inv(kernel(x, x) + posterior.noise * torch.eye(len(x))) * cross).sum(-1)
    combined = prior - (cross @ root).square().sum(-1)
    return {"combined": combined.sqrt(), "agnostic": exact.sqrt(), "split": exact.sqrt() + (combined - exact).sqrt()}[
        sigma
    ]


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("sigma", ["combined", "split", "agnostic"])
def test_both_forms_match_dense_algebra(sigma, batch):
    kernel = ControlAffineKernel(RBFKernel(batch_shape=torch.Size(batch)), [RBFKernel(), ConstantKernel()], 2)
    x, y, rows = torch.randn(25, 4), torch.randn(3, 25), torch.randn(7, 4)
    posterior = condition(kernel, x, y, 0.1, mean=lambda z: z[:, 0] + z[:, 1] * z[:, 3], max_iterations=4, policy=CG())
    mean, std = predict(posterior, rows, sigma)
    torch.testing.assert_close(std, dense_std(posterior, rows, sigma).expand(3, 7))
    torch.testing.assert_close(predict_affine(posterior, rows[:, :2], sigma).at(rows[:, 2:]), (mean.mT, std.mT))


@pytest.mark.parametrize("size", [1e-8, 0.0])
def test_the_cone_stays_accurate_and_differentiable_where_the_prior_vanishes(size):
    kernel = ControlAffineKernel(RBFKernel() * LinearKernel(), [RBFKernel()], 2)
    posterior = condition(kernel, torch.randn(20, 3), torch.randn(20), 0.1, max_iterations=5)
    rows = (size * torch.randn(5, 3)).requires_grad_()
    _, std = predict_affine(posterior, rows[:, :2]).at(rows[:, 2:])
    torch.testing.assert_close(std[:, 0], dense_std(posterior, rows, "combined"), rtol=1e-8, atol=0)
    assert torch.autograd.grad(std.sum(), rows)[0].isfinite().all()


def test_a_singular_covariance_in_float32_gives_a_finite_cone_no_narrower_than_the_truth():
    kernel = ControlAffineKernel(ConstantKernel(), [ConstantKernel()], 1)
    x = torch.ones(50, 2)
    posterior = condition(kernel, x, torch.ones(50), 1e-9)
    _, std = predict_affine(posterior.to("cpu", torch.float32), x[:1, :1].float()).at(x[:1, 1:].float())
    assert (1e-9 / 50) ** 0.5 <= std < 1


@pytest.mark.parametrize("outputs", [(), (3,)])
def test_one_state_is_predicted_as_in_a_batch(outputs):
    kernel, rows = ControlAffineKernel(RBFKernel(), [RBFKernel(), ConstantKernel()], 2), torch.randn(2, 4)
    posterior = condition(kernel, torch.randn(25, 4), torch.randn(*outputs, 25), 0.1)
    alone, together = (predict_affine(posterior, each[:, :2]).at(each[:, 2:]) for each in (rows[:1], rows))
    torch.testing.assert_close(alone, tuple(each[:1] for each in together))


def test_an_unknown_sigma_lists_the_choices():
    with pytest.raises(ValueError, match="combined, split, agnostic"):
        predict(condition(RBFKernel(), torch.randn(3, 1), torch.randn(3), 0.1), torch.randn(1, 1), "both")
