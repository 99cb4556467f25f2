"""What a model keeps between predictions, and what happens to that when the model changes or is copied."""

import copy
import inspect
import io
import pickle

import numpy as np
import pytest
import torch
from gpytorch import likelihoods
from gpytorch.models import IndependentModelList

from gpytorch_compaware.policies import CG, FixedActions, InducingPoints, PreconditionedCG
from tests.inference.oracle import Aware, Stock, assert_cautious, assert_exact, exact_for_model, observations, points
from tests.inference.watching import PROBE, CountingKernel


def test_set_train_data_takes_either_part_and_checks_when_strict():
    model, test_x = Aware(*observations()), points(5, 2)
    x, y = observations(40)
    for change in [{"inputs": x[:30]}, {"targets": y[:30]}, {"inputs": x, "targets": y, "strict": False}]:
        model(test_x)
        model.set_train_data(**change)
        assert_exact(model, test_x)
    with pytest.raises(RuntimeError, match="Cannot modify"):
        model.set_train_data(*observations(7))


def test_new_targets_change_the_variance_under_cg():
    model, test_x = Aware(*observations(), max_iterations=4, policy=CG()), points(5, 2)
    before = model(test_x).variance
    model.set_train_data(targets=points(30))
    assert not torch.allclose(model(test_x).variance, before)


@pytest.mark.parametrize(
    ("action", "kept"),
    [
        (lambda model: model.eval(), True),
        (lambda model: model.train().eval(), False),
        (lambda model: model.load_state_dict(model.state_dict()), False),
        (lambda model: model.set_train_data(targets=model.train_targets), False),
    ],
)
def test_the_cache_is_cleared_when_gpytorch_clears_it(action, kept):
    model = Aware(*observations())
    model(points(2, 2))
    strategy = model.prediction_strategy
    action(model)
    assert model.prediction_strategy is (strategy if kept else None)
    model(points(2, 2))
    assert (model.prediction_strategy is strategy) == kept


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.covar_module.initialize(outputscale=3.0),
        lambda model: setattr(model.likelihood, "noise", 1 + points(30)),
        lambda model: setattr(model, "train_targets", points(30)),
        lambda model: model.train_inputs[0].mul_(2),
    ],
)
def test_a_change_that_gpytorch_would_miss_is_never_mixed_with_the_old_solve(change):
    model = Aware(*observations(), likelihoods.FixedNoiseGaussianLikelihood(0.1 + points(30)))
    model(points(2, 2))
    change(model)
    assert_exact(model, points(5, 2))


def test_casting_after_a_prediction_moves_the_data_and_stays_within_the_uncertainty():
    model, test_x = Aware(*observations(200)), points(5, 2)
    model.likelihood.noise = 1.1e-4
    precise = model(test_x)
    rough = model.float()(test_x.float())
    assert rough.mean.dtype == model.train_targets.dtype == torch.float32
    assert ((rough.mean - precise.mean).abs() < rough.stddev).all() and (rough.variance >= precise.variance).all()
    assert_exact(model.double(), test_x)


@pytest.mark.parametrize(
    "policy", [None, PreconditionedCG(3), InducingPoints(torch.rand(4, 2)), FixedActions(torch.rand(30, 4))]
)
def test_state_dicts_load_strictly_in_both_directions(policy):
    x, y = observations()
    ours, stock = Aware(x, y, max_iterations=4, policy=policy), Stock(x, y)
    ours(points(2, 2))
    assert list(ours.state_dict()) == list(stock.state_dict())
    stock.load_state_dict(ours.state_dict())
    assert stock.covar_module.base_kernel.lengthscale == ours.covar_module.base_kernel.lengthscale
    ours.load_state_dict(Stock(x, y).state_dict())
    assert_cautious(ours, points(5, 2))


def test_the_budget_survives_a_saved_state_dict_and_a_dict_without_one_leaves_it():
    (x, y), file = observations(), io.BytesIO()
    saved = IndependentModelList(Aware(x, y, max_iterations=np.int64(4), memory_budget=0), Aware(x, y, time_budget=2.0))
    torch.save(saved.state_dict(), file)
    loaded = IndependentModelList(Aware(x, y, time_budget=9.0), Aware(x, y))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for source in (saved.models[0], Stock(x, y), Aware(x, y)):
        loaded.models[0].load_state_dict(source.state_dict())
        budgets = [(model.max_iterations, model.time_budget, model.memory_budget) for model in loaded.models]
        assert budgets == [(4, None, 0), (None, 2.0, 2**30)]
    assert loaded.models[0].solve().actions == 4


def test_learned_actions_load_at_any_size_and_survive_a_stock_state_dict():
    (x, y), test_x = observations(), points(5, 2)
    trained, blank = Aware(x, y, projection_dim=5), Aware(None, None, projection_dim=5)
    trained.policy.weights.data.uniform_()
    expected = trained(test_x).mean
    blank.load_state_dict(trained.state_dict())
    blank.set_train_data(x, y, strict=False)
    torch.testing.assert_close(blank(test_x).mean, expected)
    stock = Stock(x, y)
    assert stock.load_state_dict(trained.state_dict(), strict=False).unexpected_keys == [
        "policy.weights",
        "policy.block",
    ]
    trained.load_state_dict(stock.state_dict())
    torch.testing.assert_close(trained(test_x).mean, expected)


@pytest.mark.parametrize("budget", [{}, {"max_iterations": 9}, {"projection_dim": 4}, {"memory_budget": 0}])
def test_deepcopy_drops_the_cache_and_pickle_keeps_it(budget):
    model, test_x = Aware(*observations(100), kernel=CountingKernel(), **budget), points(1, 2)
    expected = model(test_x).variance
    copied, pickled = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    assert copied.prediction_strategy is None
    torch.testing.assert_close(copied(test_x).variance, expected)
    CountingKernel.entries = 0
    torch.testing.assert_close(pickled(test_x).variance, expected)
    assert CountingKernel.entries <= 101 + PROBE
    pickled.max_iterations = 100
    assert_exact(pickled, test_x)


def test_the_strategy_has_the_names_that_other_libraries_read():
    model, test_x = Aware(*observations()), points(5, 2)
    model(test_x)
    strategy = model.prediction_strategy
    assert (strategy.num_train, strategy.train_shape) == (30, (30,))
    strategy._memoize_cache = {}
    inverse = strategy.lik_train_train_covar.to_dense().inverse()
    torch.testing.assert_close(strategy.covar_cache @ strategy.covar_cache.T, inverse)
    torch.testing.assert_close(strategy.mean_cache, inverse @ (model.train_targets - strategy.train_prior_dist.mean))
    torch.testing.assert_close(model(test_x).mean, exact_for_model(model, test_x)[0])


@pytest.mark.parametrize(
    "path",
    [
        *("belief.Belief", "budget.Report", "models.conversion._blank", "models.forward.ForwardKernel"),
        *("models.observations.Observations", "models.snapshot.Snapshot", "models.strategy.Plan"),
        *("models.strategy.ComputationAwareStrategy", "models.strategy.Solution", "operators.evaluator.Evaluator"),
        *("operators.tiled_kernel.TiledKernelOperator", "policies.block_sparse.BlockSparse", "policies.krylov.CG"),
        *("policies.mixed.Mixed", "subspace.actions.SparseActions", "subspace.factored.FactoredBelief"),
        *("models.snapshot.Fingerprint", "models.snapshot._KernelPrint", "operators.evaluator.BoundKernel"),
        *("neighbours.conditional.NeighbourBelief", "neighbours.neighbourhoods.Neighbourhoods"),
        *("neighbours.search.NearestPoints", "operators.low_rank.LowRank", "subspace.features.FeatureBelief"),
    ],
)
def test_what_a_pickled_model_of_a_release_names_can_be_found(path):
    module, name = f"gpytorch_compaware.{path}".rsplit(".", 1)
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == name and not inspect.isabstract(found)
