import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

from compaware_control.mpc import ResidualModel
from gpytorch_compaware import StreamingGP, condition

NOISE = 0.01
MATRIX = np.array([[1.0, 0.0, 0.0], [0.0, 0.5, -1.0]])
SELECTORS = {
    "none": (None, lambda y: y),
    "matrix": (MATRIX, lambda y: y @ MATRIX.T),
    "function": (lambda y: y[:, :2].sin() * y[:, 2:], lambda y: np.sin(y[:, :2]) * y[:, 2:]),
    "float32 only": (lambda y: y @ torch.tensor(MATRIX, dtype=torch.float32).T, lambda y: y @ MATRIX.T),
}


def stream(**options):
    return StreamingGP(RBFKernel(**options).double().initialize(lengthscale=1.0), NOISE, window=30)


def exact(x, targets, y):
    def kernel(a, b):
        return np.exp(-0.5 * np.square(a[:, None] - b).sum(-1))

    gains = np.linalg.solve(kernel(x, x) + NOISE * np.eye(len(x)), kernel(x, y)).T
    return gains @ targets, 1 + NOISE - (gains * kernel(y, x)).sum(-1, keepdims=True)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("name", SELECTORS)
def test_it_gives_the_exact_gp_in_the_shapes_of_l4acados(name, outputs):
    (selector, features), rng = SELECTORS[name], np.random.default_rng(0)
    x, targets, y = rng.normal(size=(12, 3)), rng.normal(size=(12, outputs)), rng.normal(size=(5, 3))
    residual = ResidualModel(gp_model=stream(), feature_selector=selector)
    residual.record_datapoint(x_input=x[0], y_target=targets[0], timestamp=0.0)
    residual.record_datapoint(x[1:], targets[1:].squeeze())
    value, jacobian = residual.value_and_jacobian(y=y)
    mean, variance = exact(features(x), targets, features(y))
    ends = [
        [exact(features(x), targets, features(y + side * step))[0] for step in 1e-5 * np.eye(3)] for side in (1, -1)
    ]
    close = {"atol": 1e-4 if "32" in name else 1e-6, "rtol": 1e-7}
    torch.testing.assert_close(value, mean, **close)
    torch.testing.assert_close(jacobian, np.subtract(*ends).T / 2e-5, **close)
    torch.testing.assert_close(residual.current_variance, variance.repeat(outputs, 1), **close)
    np.testing.assert_equal((residual.evaluate(y), residual.jacobian(y)), (value, jacobian))


@pytest.mark.parametrize(
    "residual",
    [
        lambda: ResidualModel(stream(), outputs=2),
        lambda: ResidualModel(stream(batch_shape=torch.Size([2]))),
        lambda: ResidualModel(StreamingGP(RBFKernel(), torch.full((2,), NOISE))),
    ],
)
def test_before_any_data_it_gives_the_prior_for_every_output(residual):
    value, jacobian, variance = residual().linearise(np.ones((4, 3)))
    np.testing.assert_array_equal(value, np.zeros((4, 2)), strict=True)
    np.testing.assert_array_equal(jacobian, np.zeros((2, 4, 3)), strict=True)
    torch.testing.assert_close(variance, np.full((4, 2), 1 + NOISE))


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_it_goes_on_with_a_stream_that_has_data(shape):
    gp = stream()
    gp.update(torch.zeros(1, 3), torch.ones(shape))
    ResidualModel(gp).record_datapoint([1, 2, 3], 0.5)
    assert gp.posterior().targets.flatten().tolist() == [1.0, 0.5]


def test_a_selector_that_asks_for_the_time_is_given_it():
    class Timed(torch.nn.Module):
        def forward(self, y, timestamp=9.0):
            return torch.cat([y, y.new_full((len(y), 1), timestamp)], 1)

    residual = ResidualModel(stream(), Timed())
    residual.record_datapoint([1.0], [0.5], timestamp=4.0)
    assert residual.gp_model.posterior().inputs.tolist() == [[1.0, 4.0]]
    assert residual.jacobian([[1.0]]).shape == (1, 1, 1)


def test_a_float32_posterior_predicts_and_cannot_learn():
    x = torch.randn(9, 3, dtype=torch.float32)
    posterior = condition(RBFKernel().float(), x, x.T[:2], NOISE)
    np.testing.assert_allclose(ResidualModel(posterior).evaluate(x), posterior.predict(x)[0].T, atol=1e-6)
    with pytest.raises(TypeError, match="cannot learn"):
        ResidualModel(posterior).record_datapoint(x[0], x[0, :2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: ResidualModel(gp).record_datapoint(np.ones(3), np.ones(3)), "y_target must have shape 1 × 2"),
        (lambda gp: ResidualModel(gp).record_datapoint(np.ones((4, 3)), np.ones((2, 4))), "shape 4 × 2"),
        (lambda gp: ResidualModel(gp).record_datapoint(np.ones((2, 3)), [[0, 0], [0, np.nan]]), "finite"),
        (lambda gp: ResidualModel(gp).evaluate(np.ones((2, 4))), "3"),
        (lambda gp: ResidualModel(gp, outputs=3).evaluate(np.ones(3)), "the GP has 2"),
        (lambda gp: ResidualModel(gp, [0, 1]), r"np.eye\(d\)"),
        (lambda gp: ResidualModel(gp, MATRIX).evaluate(np.ones(4)), "rows of 3 columns"),
        (lambda gp: ResidualModel(gp, np.sin).evaluate(np.ones(3)), "must be a torch function"),
        (lambda gp: ResidualModel(gp, lambda y: y[:, 0]).evaluate(np.ones(3)), "1 × features"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    gp = stream()
    gp.update(torch.zeros(1, 3), torch.ones(2, 1))
    with pytest.raises(ValueError, match=message):
        call(gp)
    assert len(gp) == 1


@pytest.mark.parametrize("second", [lambda y: y[:, 1].detach(), lambda y: y[:, 1] - y[:, 1].mean()])
def test_a_feature_whose_derivative_autograd_misses_is_named(second):
    residual = ResidualModel(stream(), lambda y: torch.stack([y[:, 0], second(y)], 1))
    with pytest.warns(UserWarning, match=r"features \[1\] disagree"):
        residual.evaluate(np.zeros((6, 2)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", [0.0, 500.0])
def test_kinks_steps_float32_and_a_clock_are_fair_features(place):
    clock = iter(range(100))

    def features(y):
        timed = y[:, :1] * 0 + next(clock)
        return torch.cat([y.abs(), y.relu(), y.sign(), y.float().sin(), y.norm(dim=1, keepdim=True), timed], 1)

    assert ResidualModel(stream(), features).jacobian(np.full((6, 2), place)).shape == (1, 6, 2)
