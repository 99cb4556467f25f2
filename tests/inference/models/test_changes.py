"""Random sequences of changes to a model, each prediction checked against a fresh dense solve.

For a longer run: COMPAWARE_SEQUENCES=500 pytest tests/inference/models/test_changes.py
"""

import copy
import os
import pickle
import random

import pytest
import torch
from gpytorch import constraints, kernels, likelihoods
from gpytorch.distributions import MultivariateNormal

from gpytorch_compaware import ComputationAwareGP
from gpytorch_compaware.policies import CG, PivotedCholesky
from tests.inference.oracle import Aware, assert_exact, exact_for_model, matern, observations, points
from tests.inference.watching import PROBE, CountingKernel

OUTSIDE = {"stretch": 1.0, "noise": 1.0, "shift": 0.0}
"""State that a model reads but does not hold."""


class Stretched(kernels.RBFKernel):
    """A user's kernel with a plain attribute, which also reads global state."""

    def __init__(self):
        super().__init__()
        self.gains = [1.0]

    def forward(self, x1, x2, **params):
        stretch = OUTSIDE["stretch"] * self.gains[0]
        return super().forward(stretch * x1, stretch * x2, **params)


class Noisier(likelihoods.GaussianLikelihood):
    def _shaped_noise_covar(self, *args, **kwargs):
        return super()._shaped_noise_covar(*args, **kwargs) * OUTSIDE["noise"]


class Model(ComputationAwareGP):
    def __init__(self, x, y):
        super().__init__(x, y, likelihoods.GaussianLikelihood())
        self.kernel, self.second, self.features = matern(), kernels.RBFKernel(), torch.nn.Identity()
        self.form, self.gain = "lazy", 1.0
        self.to(y.dtype).eval()

    def forward(self, x, scale=1.0, other=False):
        z = (self.features(x) * self.gain * scale).clamp(-1.5, 1.5)
        covariance = (self.second if other else self.kernel)(z)
        if self.form == "sum":
            covariance = covariance + self.second(z)
        elif self.form == "scaled":
            covariance = covariance * self.gain
        elif self.form == "evaluated":
            covariance = covariance.evaluate_kernel()
        return MultivariateNormal(x[..., 0] * OUTSIDE["shift"], covariance)


KERNELS = [
    kernels.MaternKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
    Stretched,
    lambda: kernels.ScaleKernel(kernels.MaternKernel(active_dims=[0]) + kernels.RBFKernel()),
    lambda: kernels.InducingPointKernel(kernels.MaternKernel(), points(5, 2), likelihoods.GaussianLikelihood()),
    lambda: kernels.GridInterpolationKernel(kernels.MaternKernel(), 5, 2, [(-4, 4)] * 2),
    lambda: kernels.ScaleKernel(kernels.RFFKernel(4)),
]


class Changes:
    """Each public method changes the model, or the options of its calls, in a random way."""

    def __init__(self, seed):
        self.rng, self.model, self.options = random.Random(seed), Model(*observations()), {}

    def kernel(self):
        self.model.kernel = self._one_of(*KERNELS)

    another_kernel = kernel

    def likelihood(self):
        self.model.likelihood = self._one_of(likelihoods.GaussianLikelihood, Noisier)

    def features(self):
        self.model.features = self._one_of(torch.nn.Tanh, torch.nn.Sigmoid, lambda: torch.nn.Linear(2, 2))

    def smoothness(self):
        for kernel in self._having("nu"):
            kernel.nu = 4 - kernel.nu

    def lengthscale(self):
        self._having("raw_lengthscale")[0].lengthscale = self.rng.uniform(0.2, 1)

    def constraint(self):
        bound = constraints.GreaterThan(self.rng.uniform(0.01, 0.1)).to(self.model.train_targets.dtype)
        self._having("raw_lengthscale")[0].register_constraint("raw_lengthscale", bound)

    def plain_list(self):
        for kernel in self._having("gains"):
            kernel.gains[0] = self.rng.uniform(0.5, 2)

    def noise(self):
        self.model.likelihood.noise = self.rng.uniform(0.001, 0.1)

    def gain(self):
        self.model.gain = self.rng.uniform(0.5, 2)

    def form(self):
        self.model.form = self.rng.choice(["lazy", "lazy", "sum", "scaled", "evaluated"])

    def outside(self):
        OUTSIDE[self.rng.choice(list(OUTSIDE))] = self.rng.uniform(0.5, 2)

    def arguments(self):
        self.options.update(self.rng.choice([{"scale": self.rng.uniform(0.5, 2)}, {"other": self.rng.random() < 0.3}]))

    def in_place(self):
        model = self.model
        self.rng.choice([*model.parameters(), model.train_targets, *model.train_inputs]).data.mul_(0.9).add_(0.01)

    def data(self):
        self.model.set_train_data(*self._observations(self.rng.randint(20, 40)), strict=False)

    def fantasy(self):
        self.model(self._observations(1)[0], **self.options)
        self.model = self.model.get_fantasy_model(*self._observations(2), **self.options)

    def budget(self):
        self.model.max_iterations = self.rng.choice([None, None, 3, 9, 100])
        self.model.memory_budget = self.rng.choice([0, None])

    def policy(self):
        self.model.policy = self.rng.choice([None, CG(), PivotedCholesky()])

    def precision(self):
        self.model.to(self.rng.choice([torch.float32, torch.float64]))

    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    def _one_of(self, *makers):
        return self.rng.choice(makers)().to(self.model.train_targets.dtype)

    def _having(self, name):
        return [module for module in self.model.kernel.modules() if getattr(module, name, None) is not None]

    def _observations(self, count):
        return observations(count, dtype=self.model.train_targets.dtype)


@pytest.fixture(autouse=True)
def _restore_outside():
    before = dict(OUTSIDE)
    yield
    OUTSIDE.update(before)


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMPAWARE_SEQUENCES", 6))))
@torch.no_grad()
def test_after_any_changes_the_prediction_is_that_of_the_model_as_it_now_is(seed):
    torch.manual_seed(seed)
    changes, history = Changes(seed), []
    for _ in range(20):
        history.append(changes.rng.choice([name for name in vars(Changes) if not name.startswith("_")]))
        getattr(changes, history[-1])()
        model, options, dtype = changes.model, changes.options, changes.model.train_targets.dtype
        test_x = points(4, 2, dtype=dtype)
        posterior = model(test_x, **options)
        reference = copy.deepcopy(model).train().double().eval()
        mean, covariance = exact_for_model(reference, test_x, **options)
        slack = 1e-8 if dtype == torch.float64 else 1e-4
        excess = posterior.covariance_matrix - covariance
        assert torch.linalg.eigvalsh(excess).min() > -slack, history
        if model.max_iterations in (None, 100):
            assert excess.abs().max() < slack and (posterior.mean - mean).abs().max() < 100 * slack, history
        else:  # the mean's error is at most the computational standard deviation times the targets' norm under K̂⁻¹
            prior = reference.likelihood(reference.forward(*reference.train_inputs, **options))
            centred = reference.train_targets - prior.mean
            norm = (centred @ torch.linalg.solve(prior.covariance_matrix, centred)).sqrt()
            assert ((posterior.mean - mean).abs() <= norm * (excess.diagonal() + slack).sqrt()).all(), history


def test_a_prior_that_depends_on_the_test_points_is_solved_for_each_call():
    class Normalising(Aware):
        def forward(self, x):
            return super().forward(x / x.amax(-2, keepdim=True))

    model = Normalising(*observations())
    (x,), y = model.train_inputs, model.train_targets
    for reach in (3.0, 0.5, 2.0):
        test_x = reach * points(4, 2)
        scale = torch.cat([x, test_x]).amax(0)
        expected = Aware(x / scale, y, kernel=model.covar_module)(test_x / scale)
        posterior = model(test_x)
        torch.testing.assert_close((posterior.mean, posterior.variance), (expected.mean, expected.variance))


def test_a_change_that_shows_only_between_close_points_is_noticed():
    x = 2000 * points(300, 1)
    model = Aware(x, x[:, 0].sin(), kernel=Stretched())
    model(x[:3] + 0.1)
    OUTSIDE["stretch"] = 0.5
    assert_exact(model, x[:3] + 0.1, tolerance=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counters_notes_and_batches_of_test_points_cause_no_new_solve(dtype):
    class Counting(CountingKernel):
        def forward(self, x1, x2, **params):
            self.calls += 1
            return super().forward(x1, x2, **params)

    model = Model(*observations(200, dtype=dtype))
    model.kernel, model.features = Counting().to(dtype), torch.nn.Linear(2, 2).to(dtype)
    model.kernel.calls = 0
    model.solve()
    CountingKernel.entries = 0
    for step, batch in enumerate([(), (3,), ()]):
        model.step, model.kernel.calls = step, 0
        model(points(*batch, 1, 2, dtype=dtype))
    assert CountingKernel.entries <= 5 * (201 + PROBE)
