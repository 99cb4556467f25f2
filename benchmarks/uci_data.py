"""The UCI regression problems, and the models and scores that the benchmarks on them share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from benchmarks.harness import DATA
from gpytorch_compaware import ComputationAwareGP

SUBSET = 1000


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, **budget: Any) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(), **budget)
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=x.shape[-1]))
        self.to(x)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


class AwareModel(ExactModel, ComputationAwareGP):
    """The same model under a budget."""


@dataclass(frozen=True)
class Problem:
    """Standardised data, and the hyperparameters that every method starts from."""

    x: Tensor
    y: Tensor
    test_x: Tensor
    test_y: Tensor
    hyperparameters: dict[str, Tensor]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        moved = {name: getattr(self, name).to(device, dtype) for name in ("x", "y", "test_x", "test_y")}
        return replace(self, **moved)

    def model(self, kind: type[ExactModel] = AwareModel, **budget: Any) -> ExactModel:
        model = kind(self.x, self.y, **budget)
        model.load_state_dict(self.hyperparameters)
        return model.eval()

    def some_inputs(self, count: int) -> Tensor:
        return self.x[torch.randperm(len(self.x))[:count]]

    @torch.no_grad()
    def score(self, model: gpytorch.models.GP) -> "Score":
        """Predict the test set, noise included."""
        predictive = model.likelihood(model(self.test_x))
        return self.score_of(predictive.mean, predictive.variance)

    def score_of(self, mean: Tensor, variance: Tensor) -> "Score":
        squared = (mean - self.test_y).square()
        nll = 0.5 * (squared / variance + (2 * math.pi * variance).log()).mean()
        covered = (squared <= 1.96**2 * variance).double().mean()
        return Score(squared.mean().sqrt().item(), nll.item(), covered.item(), 2 * 1.96 * variance.sqrt().mean().item())


@dataclass(frozen=True)
class Score:
    """Accuracy on standardised targets. Coverage and width are those of the 95 % interval."""

    rmse: float
    nll: float
    coverage: float
    width: float

    def cells(self) -> list[str]:
        return [f"{self.rmse:.4f}", f"{self.nll:.3f}", f"{self.coverage:.1%}", f"{self.width:.3f}"]


SCORES = ["RMSE", "NLL", "coverage", "width"]


def read(name: str, fold: int = 0) -> tuple[Tensor, Tensor]:
    """Return a data set's table, whose last column is the target, and which rows a fold tests on."""
    folder = DATA / "uci" / name
    if not folder.is_dir():
        raise SystemExit(f"The UCI data are not at {folder}; set COMPAWARE_DATA.")
    table = torch.from_numpy(np.loadtxt(folder / "data.csv.gz", delimiter=","))
    is_test = torch.from_numpy(np.loadtxt(folder / "test_mask.csv.gz", delimiter=",", usecols=fold)).bool()
    return table, is_test


def load(name: str) -> Problem:
    """Return the first fold of a data set, with hyperparameters fitted exactly on a random subset of it."""
    return split(*read(name))


def split(table: Tensor, is_test: Tensor) -> Problem:
    """Return the standardised problem of a table whose last column is the target."""
    table = (table - table[~is_test].mean(0)) / table[~is_test].std(0).clamp_min(1e-9)
    train, test = table[~is_test], table[is_test]
    return Problem(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], _fit(train.float()))


def cholesky_settings() -> settings.fast_computations:
    return settings.fast_computations(covar_root_decomposition=False, log_prob=False, solves=False)


def _fit(train: Tensor) -> dict[str, Tensor]:
    subset = train[torch.randperm(len(train), generator=torch.Generator().manual_seed(0))[:SUBSET]]
    model = ExactModel(subset[:, :-1], subset[:, -1])
    model.covar_module.base_kernel.lengthscale = (subset.shape[1] - 1) ** 0.5
    model.likelihood.noise = 0.1
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with settings.max_cholesky_size(SUBSET):
        train_model(model, mll, steps=60, rate=0.15)
    return model.state_dict()


def train_model(model: ExactModel, objective: gpytorch.mlls.MarginalLogLikelihood, steps: int, rate: float) -> None:
    optimiser = torch.optim.Adam(model.train().parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-objective(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()
    model.eval()


def precision_for(name: str, dtype: torch.dtype) -> torch.dtype:
    """In float32, GPyTorch's Cholesky fails on parkinsons and its CG diverges, so there every method gets float64."""
    return torch.float64 if name == "parkinsons" else dtype
