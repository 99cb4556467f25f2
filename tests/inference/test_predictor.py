import io
import pickle

import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch.func import jacrev, vmap

from gpytorch_compaware import Predictor
from tests.inference.oracle import Aware, Stock, exact_for_model, matern, observations, points
from tests.inference.shapes import Deep, Hadamard

N = 40


def independent(mean, covariance):
    return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(mean, covariance))


def two_tasks(kernel, mean, distribution, **budget):
    likelihood = likelihoods.MultitaskGaussianLikelihood(2)
    return Aware(points(N, 2), points(N, 2), likelihood, kernel, mean, distribution, **budget)


def kronecker(**budget):
    kernel, mean = kernels.MultitaskKernel(matern(), 2), means.MultitaskMean(means.LinearMean(2), 2)
    return two_tasks(kernel, mean, MultitaskMultivariateNormal, **budget)


def seasonal():
    return kernels.PeriodicKernel(ard_num_dims=2) + kernels.RQKernel() * kernels.CosineKernel(active_dims=[0])


MODELS = {
    "exact": lambda: Aware(*observations(N), kernel=matern() + kernels.LinearKernel(active_dims=[1])),
    "seasonal": lambda: Aware(*observations(N), kernel=seasonal()),
    "budget": lambda: Aware(*observations(N, dtype=torch.float32), max_iterations=7),
    "neighbours": lambda: Aware(*observations(200), max_iterations=0, neighbours=9),
    "both, batched": lambda: Aware(*observations(N), kernel=matern(batch_shape=(3,)), max_iterations=5, neighbours=6),
    "deep": lambda: Deep(*observations(N), max_iterations=9),
    "independent tasks": lambda: two_tasks(matern(batch_shape=(2,)), means.ConstantMean(batch_shape=(2,)), independent),
    "coupled tasks": lambda: kronecker(max_iterations=11),
    "coupled tasks, neighbours": lambda: kronecker(max_iterations=0, neighbours=4),
    "coupled tasks, both": lambda: kronecker(max_iterations=5, neighbours=4),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_gives_the_models_values_and_derivatives(name):
    model = MODELS[name]()
    predictor, x = Predictor(model), points(5, 2, dtype=model.train_targets.dtype)
    close = {"atol": 1e-4, "rtol": 1e-3} if x.dtype == torch.float32 else {}

    def by_model(x):
        posterior = model(x)
        return posterior.mean, posterior.variance

    torch.testing.assert_close(predictor(x), by_model(x), **close)
    mapped = vmap(jacrev(predictor))(x)
    for ours, theirs in zip(mapped, torch.autograd.functional.jacobian(by_model, x[3:4]), strict=True):
        torch.testing.assert_close(ours[3].flatten(), theirs.flatten(), **close)


@pytest.mark.parametrize("name", ["both, batched", "seasonal"])
def test_an_export_takes_any_number_of_points(name):
    model = MODELS[name]()
    predictor, x = Predictor(model), points(300, 2, dtype=model.train_targets.dtype)
    shapes = ({0: torch.export.Dim("points")},)
    program = torch.export.export(predictor, (x[:3].clone(),), dynamic_shapes=shapes, strict=False)
    torch.export.save(program, file := io.BytesIO())
    file.seek(0)
    loaded = torch.export.load(file).module()
    torch.testing.assert_close((loaded(x), loaded(x[:1])), (predictor(x), predictor(x[:1])))


@pytest.mark.parametrize("name", ["independent tasks", "coupled tasks, both"])
def test_a_multitask_model_is_exported_for_a_fixed_number_of_points(name):
    predictor, x = Predictor(MODELS[name]()), points(3, 2)
    torch.testing.assert_close(torch.export.export(predictor, (points(3, 2),), strict=False).module()(x), predictor(x))


def test_it_is_a_snapshot_that_casts_and_training_leave_alone():
    model, x = MODELS["neighbours"]().train(), points(2, 3, 2)
    predictor = Predictor(model)
    expected, (_, exact) = predictor(x), exact_for_model(model, x)
    assert model.training and not any(each.requires_grad for each in predictor.parameters())
    model.covar_module.outputscale, model.mean_module.constant = 9.0, 5.0
    model.train_targets.zero_()
    torch.testing.assert_close(pickle.loads(pickle.dumps(predictor)).train()(x), expected)
    variance = predictor.float()(x.float())[1]
    assert variance.dtype == torch.float32 and (variance >= exact.diagonal(dim1=-2, dim2=-1)).all()
    assert not any(buffer.dtype == torch.float32 for buffer in predictor.buffers(recurse=False))
    with pytest.raises(ValueError, match=r"\.\.\. × 2, got \(4, 3\)"):
        predictor(points(4, 3))


def test_what_it_does_not_cover_is_named():
    class Own(kernels.RBFKernel):
        pass

    class Centred(Aware):
        def forward(self, x):
            return super().forward(x - x.mean(0))

    with pytest.raises(TypeError, match="make_computation_aware"):
        Predictor(Stock(*observations()))
    for model, message in [
        (Aware(*observations(), kernel=kernels.PolynomialKernel(2)), "PolynomialKernel"),
        (Hadamard(points(N, 2), torch.randint(2, (N, 1)), points(N)), "one input"),
        (Aware(*observations(), kernel=matern() + kernels.ScaleKernel(Own())), "the Own in this AdditiveKernel"),
        (Centred(*observations()), "depend on the other points"),
    ]:
        with pytest.raises(ValueError, match=message):
            Predictor(model)
