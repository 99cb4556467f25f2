"""What every policy promises. A new policy needs only a line in examples.py."""

import copy
import pickle

import gpytorch
import pytest
import torch

from gpytorch_compaware import policies
from tests.inference.oracle import Aware, assert_cautious, assert_exact, exact_for_model, matern, observations, points
from tests.inference.policies.examples import POLICIES, N


@pytest.fixture(params=POLICIES)
def policy(request):
    return POLICIES[request.param]()


def test_every_policy_is_listed():
    assert {*POLICIES, "Policy"} == set(policies.__all__)


@pytest.mark.parametrize("awkward", [False, True], ids=["plain", "repeated inputs, zero targets"])
def test_each_action_narrows_the_posterior_towards_the_exact_one(policy, awkward):
    (x, y), test_x = observations(N), points(6, 2)
    model = Aware(x[: N // 2].repeat(2, 1), 0 * y + 0.3, policy=policy) if awkward else Aware(x, y, policy=policy)
    exact, previous = exact_for_model(model, test_x)[1], model.covar_module(test_x).to_dense()
    for budget in (1, 5, 12, 20, N - 1):
        model.max_iterations = budget
        covariance = model(test_x).covariance_matrix
        assert model.solve().actions == budget
        assert torch.linalg.eigvalsh(torch.stack([covariance - exact, previous - covariance])).min() > -1e-9
        assert covariance.trace() < previous.trace() or covariance.trace() < 1.01 * exact.trace()
        previous = covariance
    assert previous.trace() < 1.2 * exact.trace()
    model.max_iterations = N
    assert_exact(model, test_x)


def test_continued_fresh_copied_and_matrix_free_solves_agree(policy):
    model, test_x = Aware(*observations(N), policy=policy, max_iterations=6), points(6, 2)
    model(test_x)
    model.max_iterations = 15
    expected, state = model(test_x), torch.get_rng_state()
    for other, memory_budget in [(copy.deepcopy(model), 0), (pickle.loads(pickle.dumps(model)), 2**30)]:
        other.memory_budget = memory_budget
        torch.testing.assert_close((other(test_x).mean, other(test_x).variance), (expected.mean, expected.variance))
    assert torch.equal(state, torch.get_rng_state())


def test_batches_are_valid(policy):
    model = Aware(*observations(N, batch_shape=(2,)), kernel=matern(batch_shape=(3, 1)), policy=policy)
    model.max_iterations = 15
    assert_cautious(model, points(6, 2))


def test_missing_observations_are_never_used(policy):
    x, y = observations(N)
    y[::3] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_cautious(Aware(x, y, policy=policy, max_iterations=15), points(6, 2), keep=~y.isnan())


def test_float32_is_honest_on_ill_conditioned_data(policy):
    x, test_x = torch.rand(N // 2, 2).repeat(2, 1), torch.rand(20, 2)
    model = Aware(x, x.sum(-1), kernel=matern(5.0), policy=policy, max_iterations=N - 1)
    model.likelihood.noise = 1.01e-4
    posterior, (mean, covariance) = model(test_x), exact_for_model(model, test_x)
    assert posterior.variance.dtype == torch.float32 and (posterior.variance >= covariance.diagonal()).all()
    assert ((posterior.mean - mean).abs() < 3 * posterior.stddev).all()
