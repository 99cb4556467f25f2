import copy
import pickle
import random

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PolynomialKernel, RBFKernel

from gpytorch_compaware import StreamingGP, compiled, condition
from gpytorch_compaware.kernels import freeze
from tests.inference.compiled.kernels import random_kernel


def random_posterior(seed, inputs=0):
    """Posteriors of the solver and of the stream, whose roots lie in memory each their own way."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    width, n, outputs = inputs + rng.randint(1, 5), rng.randint(1, 60), rng.choice([(), (1,), (3,)])
    kernel = freeze(random_kernel(rng, width, outputs, inputs))
    x, y = torch.randn(n, width).double(), torch.randn(*outputs, n).double()
    if seed % 2:
        return condition(kernel, x, y, 0.01, max_iterations=rng.choice([0, 5, n]))
    stream = StreamingGP(kernel, 0.01, 50, rng.choice([7, 50]))
    stream.update(x, y)
    return stream.posterior()


def joint_by_torch(posterior, x):
    cross = posterior.kernel(x, posterior.inputs)
    projection, mean = cross @ posterior.belief.root, posterior.belief.mean(cross).reshape(-1, len(x))
    return mean, (posterior.kernel(x, x) - projection @ projection.mT).expand(len(mean), -1, -1)


pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")


@pytest.mark.parametrize("seed", range(24))
def test_predictions_are_those_of_the_torch_form(seed):
    posterior = random_posterior(seed, inputs=seed % 3)
    x = torch.cat([posterior.inputs[:2], torch.randn(seed % 19, posterior.inputs.shape[1]).double()])
    with compiled.disabled():
        expected, joint = posterior.predict(x), joint_by_torch(posterior, x)
    torch.testing.assert_close(posterior.predict(x), expected, rtol=1e-9, atol=1e-9)
    for got, right in zip(posterior.compiled().joint(x.numpy()), joint, strict=True):
        np.testing.assert_allclose(got, right, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_the_affine_form_gives_the_prediction_at_every_input(seed):
    count = seed % 3
    posterior = random_posterior(seed, count)
    state, inputs = torch.randn(posterior.inputs.shape[1] - count).double(), 3 * torch.randn(5, count).double()
    with compiled.disabled():
        mean, variance = (
            each.reshape(-1, 5) for each in posterior.predict(torch.cat([state.expand(5, -1), inputs], 1))
        )
    coefficients, factors = posterior.compiled().affine(state.numpy())
    points = np.vstack([np.ones(5), inputs.T])
    np.testing.assert_allclose(coefficients @ points, mean, atol=1e-9)
    np.testing.assert_allclose(np.square(factors @ points).sum(1), variance, rtol=1e-8, atol=1e-9)


def test_a_vanishing_prior_has_a_zero_factor_and_nan_stays_nan():
    x = torch.randn(9, 2).double()
    fast = condition(LinearKernel() * MaternKernel(), x, x[:, 0], 0.01).compiled()
    assert not fast.affine(np.zeros(2))[1].any()
    unknown = np.array([[0.0, np.nan]])
    assert all(np.isnan(each).all() for each in (*fast.predict(unknown), *fast.affine(unknown[0])))


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_a_float32_variance_stays_above_the_exact_one(noise):
    kernel, x = RBFKernel(), 100 + torch.rand(80, 2)
    posterior = condition(kernel, x, x[:, 0].sin(), noise)
    covariance = kernel.double()(x.double() - 100).to_dense().detach()
    exact = (covariance - covariance @ torch.linalg.solve(covariance + noise * torch.eye(80), covariance)).diagonal()
    assert posterior.compiled() is not None
    assert (posterior.predict(x)[1] >= exact).all()


def test_torch_serves_other_kernels_and_gradients():
    x = torch.randn(9, 1).double()
    assert condition(PolynomialKernel(2), x, x[:, 0], 0.01).compiled() is None
    posterior = condition(RBFKernel(), x, x[:, 0], 0.01)
    posterior.predict(x)
    assert torch.autograd.gradcheck(posterior.predict, torch.randn(2).double().requires_grad_())


def test_a_posterior_pickles_after_a_compiled_prediction():
    posterior = random_posterior(0)
    expected = posterior.predict(posterior.inputs)
    torch.testing.assert_close(pickle.loads(pickle.dumps(posterior)).predict(posterior.inputs), expected)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_copy_of_the_compiled_form_predicts_the_same(clone, seed):
    posterior = random_posterior(seed, inputs=1)
    fast, x = posterior.compiled(), posterior.inputs.numpy()
    with compiled.disabled():
        copied = clone(fast)
    np.testing.assert_equal(
        (copied.linearise(x), copied.affine(x[0, :-1])), (fast.linearise(x), fast.affine(x[0, :-1]))
    )


def test_arrays_of_another_shape_are_refused():
    x = torch.randn(9, 2)
    fast = condition(RBFKernel(), x, x[:, 0], 0.01).compiled()
    for call, argument in [(fast.predict, np.zeros((1, 1))), (fast.joint, np.zeros(2)), (fast.affine, np.zeros(3))]:
        with pytest.raises(ValueError, match="must have shape"):
            call(argument)


def test_a_prediction_follows_tensors_that_move_to_shared_memory():
    posterior = random_posterior(0)
    expected, root = posterior.predict(posterior.inputs), posterior.belief.root
    old_memory = root.numpy()
    for tensor in (posterior.inputs, posterior.belief.weights, root):
        tensor.share_memory_()  # as multiprocessing does to what it sends
    assert not np.may_share_memory(old_memory, root.numpy())
    reusers = [torch.full_like(root, torch.nan) for _ in range(20)]
    torch.testing.assert_close(posterior.predict(posterior.inputs), expected)
    del reusers
