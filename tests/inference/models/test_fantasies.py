import gc
import threading
import weakref

import pytest
import torch
from gpytorch import kernels, likelihoods, settings

from tests.inference.oracle import Aware, assert_cautious, assert_exact, exact_for_model, matern, observations, points
from tests.inference.watching import PROBE, CountingKernel, largest_tensor


def predicted(model):
    model(points(1, 2))
    return model


def test_a_fantasy_needs_an_earlier_prediction():
    with pytest.raises(RuntimeError, match="after making predictions"):
        Aware(*observations()).get_fantasy_model(*observations(2))


def test_fantasies_chain_and_leave_their_parent_alone():
    model, test_x = predicted(Aware(*observations())), points(5, 2)
    fantasy = model.get_fantasy_model(*observations(3)).get_fantasy_model(*observations(1))
    assert isinstance(fantasy.train_inputs, list) and fantasy.train_targets.shape == (34,)
    assert model.train_targets.shape == (30,)
    assert_exact(fantasy, test_x)
    assert_exact(model, test_x)


@pytest.mark.parametrize("budget", [{"max_iterations": 9}, {"projection_dim": 9}])
def test_below_the_full_budget_each_new_observation_adds_an_action(budget):
    model, test_x = predicted(Aware(*observations(), **budget)), points(5, 2)
    fantasy = model.get_fantasy_model(*observations(3))
    assert_cautious(fantasy, test_x)
    assert (fantasy(test_x).variance < model(test_x).variance).all()
    report, x = fantasy.solve(), fantasy.train_inputs[0]
    centred = fantasy.train_targets - fantasy.mean_module(x)
    residual = (
        centred - fantasy.likelihood(fantasy.forward(x)).covariance_matrix @ fantasy.prediction_strategy.mean_cache
    )
    assert report.actions == 12 and report.residual == pytest.approx((residual.norm() / centred.norm()).item())
    assert_cautious(fantasy.train().eval(), test_x)
    fantasy.max_iterations = 33
    assert_exact(fantasy, test_x)


@pytest.mark.parametrize(
    ("model_batch", "input_batch", "target_batch"),
    [((), (), (4,)), ((), (4,), (4,)), ((2,), (2,), (4, 2)), ((2,), (4, 2), (4, 2)), ((), (3,), (4, 3))],
)
def test_batched_fantasies(model_batch, input_batch, target_batch):
    model = Aware(*observations(15, batch_shape=model_batch), kernel=matern(batch_shape=model_batch))
    for budget, check in [(None, assert_exact), (6, assert_cautious)]:
        model.max_iterations = budget
        fantasy = predicted(model).get_fantasy_model(points(*input_batch, 2, 2), points(*target_batch, 2))
        check(fantasy, points(5, 2))
        check(fantasy.get_fantasy_model(points(*target_batch, 1, 2), points(*target_batch, 1)), points(5, 2))


def test_fixed_noise_must_be_given():
    model = predicted(Aware(*observations(), likelihoods.FixedNoiseGaussianLikelihood(0.1 + points(30))))
    with pytest.raises(RuntimeError, match="noise"):
        model.get_fantasy_model(*observations(2))
    assert_exact(model.get_fantasy_model(*observations(2), noise=0.1 + points(2)), points(5, 2))


def test_gradients_reach_the_fantasy_inputs_and_targets():
    model, test_x = predicted(Aware(*observations())), points(5, 2)
    new = [tensor.requires_grad_() for tensor in observations(2)]
    with settings.detach_test_caches(False):
        fantasy = model.get_fantasy_model(*new)
        posterior = fantasy(test_x)
    mean, covariance = exact_for_model(fantasy, test_x)
    torch.testing.assert_close(
        torch.autograd.grad((posterior.mean + posterior.variance).sum(), new, retain_graph=True),
        torch.autograd.grad(mean.sum() + covariance.trace(), new),
    )


def test_a_fantasy_computes_only_the_new_rows_of_the_kernel():
    model = predicted(Aware(*observations(200), kernel=CountingKernel(), max_iterations=20))
    CountingKernel.entries = 0
    predicted(model.get_fantasy_model(*observations(1)))
    assert CountingKernel.entries < 5 * 200 + 4 * PROBE


def test_a_dropped_cache_is_freed_at_once_and_a_dropped_fantasy_by_the_collector():
    """Every GPyTorch module refers to itself through a hook, so only the collector can free a whole model."""
    model = predicted(Aware(*observations(8)))
    with settings.detach_test_caches(False):
        kept, dropped = (predicted(model.get_fantasy_model(*observations(1))) for _ in range(2))
    cleared, discarded = weakref.ref(kept.prediction_strategy), weakref.ref(dropped.prediction_strategy)
    gc.disable()
    try:
        kept.train()
        assert cleared() is None
    finally:
        gc.enable()
    del dropped
    gc.collect()
    assert discarded() is None


def test_fantasies_at_shared_inputs_share_one_root():
    model = predicted(Aware(*observations(100)))
    with largest_tensor() as largest, torch.no_grad():
        variance = model.get_fantasy_model(points(4, 1, 2), points(16, 4, 1))(points(8, 1, 1, 1, 2)).variance
    assert variance.shape == (8, 16, 4, 1)
    assert largest.entries < 16 * 4 * 100**2 / 4


def test_a_failed_copy_leaves_the_model_whole():
    model = predicted(Aware(*observations(), kernel=kernels.RBFKernel()))
    model.lock = threading.Lock()
    with pytest.raises(TypeError, match="pickle"):
        model.get_fantasy_model(*observations(2))
    assert_exact(model, points(5, 2))


def test_a_fantasy_and_new_training_data_agree_near_a_thousand_points():
    (x, y), test_x = observations(1000), points(5, 2)
    model = predicted(Aware(x[:995], y[:995]))
    fantasy = model.get_fantasy_model(x[995:], y[995:])
    model.set_train_data(x, y, strict=False)
    torch.testing.assert_close(fantasy(test_x).variance, model(test_x).variance, atol=1e-10, rtol=0)
