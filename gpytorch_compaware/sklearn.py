"""A scikit-learn regressor: `fit` and `calibrate` on a `ComputationAwareGP` for each output."""

import copy

import numpy as np
import torch
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpytorch_compaware.fitting import Calibration, calibrate, fit
from gpytorch_compaware.fitting.variance_scale import LEAST_ROWS
from gpytorch_compaware.models import ComputationAwareGP
from gpytorch_compaware.neighbours.metric import is_local
from gpytorch_compaware.neighbours.selection import LEAST_SIZE
from gpytorch_compaware.utils.devices import resolve_device
from gpytorch_compaware.utils.modes import ordinary_tensors

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("This module needs scikit-learn 1.6: pip install 'gpytorch-compaware[sklearn]'") from error

Array = NDArray[np.float64]

_LEAST_NOISE = 1e-6
"""Of the targets' variance. GPyTorch's 1e-4 would blur a simulator's exact outputs, and float64 has room for this."""

_EVEN = 0.95
"""A column that correlates with its ranks more than this gains nothing from them. A Gaussian one gives 0.98."""

_QUANTILES = 100
"""The knots of the map from a column to its ranks."""


class ComputationAwareRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian process regression for any number of rows, with intervals that are calibrated on held-out ones.

    Inputs and targets are standardised, and each output gets a GP of its own. The work is in float64.

    Args:
        kernel: A GPyTorch kernel on the standardised columns. It is copied, and its hyperparameters are fitted. None is
            a Matérn-3/2 kernel with a lengthscale for each column, and another for the ranks of each skewed column.
        calibrate: Whether to scale the variance to the errors on held-out rows, as `gpytorch_compaware.calibrate` does.
            Fewer than 20 rows are never calibrated.
        max_steps: The most gradients for each output's hyperparameters.
        max_iterations: The most global actions. None is exact up to 4,096 rows, and takes none beside neighbours.
        neighbours: Above 4,096 rows, the nearby ones that each prediction is conditioned on, if the kernel allows it.
            0 keeps the mean smooth. None lets the data choose them and any global actions, which can take far longer.
        device: Where torch works, such as `"cuda"`.
        random_state: Picks the minibatches and the held-out rows.

    Attributes:
        models_: The `ComputationAwareGP` of each output, in standardised units.
        reports_: The `FitReport` of each.
        calibrations_: The `Calibration` of each.

    Examples:
        >>> X = np.linspace(0, 6, 50).reshape(-1, 1)
        >>> regressor = ComputationAwareRegressor().fit(X, np.sin(X[:, 0]))
        >>> mean, deviation = regressor.predict([[1.0], [9.0]], return_std=True)
        >>> round(float(mean[0]), 2), bool(deviation[0] < 0.01 < deviation[1])
        (0.84, True)
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        calibrate: bool = True,
        max_steps: int = 100,
        max_iterations: int | None = None,
        neighbours: int | None = 64,
        device: str = "cpu",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.kernel = kernel
        self.calibrate = calibrate
        self.max_steps = max_steps
        self.max_iterations = max_iterations
        self.neighbours = neighbours
        self.device = device
        self.random_state = random_state

    @ordinary_tensors()
    def fit(self, X: ArrayLike, y: ArrayLike) -> "ComputationAwareRegressor":
        """Fit the hyperparameters, solve, and calibrate.

        Args:
            X: `n × d` finite numbers, as an array or a data frame.
            y: `n`, or `n × outputs`.

        Returns:
            This regressor.
        """
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel or None, got {type(self.kernel).__name__}.")
        self.__dict__.pop("calibrations_", None)  # a fit that fails must not leave old models behind new scalers
        rows, values = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        targets = np.asarray(values, dtype=np.float64).reshape(len(rows), -1)
        seed, device = int(check_random_state(self.random_state).randint(2**31 - 1)), resolve_device(self.device)
        self._features = _Features(rows, with_ranks=self.kernel is None)
        self._targets, self._output_shape = _scaler(targets), values.shape[1:]
        x = torch.tensor(self._features(rows), device=device)
        columns = torch.tensor(self._targets.transform(targets).T, device=device).contiguous()
        self.models_ = [self._model(x, column) for column in columns]
        self.reports_ = [fit(model, progress=False, seed=seed, max_steps=self.max_steps) for model in self.models_]
        for model in self.models_:
            model.solve()
        scaled = self.calibrate and len(x) >= LEAST_ROWS
        self.calibrations_ = [calibrate(model, seed=seed) if scaled else Calibration(model) for model in self.models_]
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Predict new observations.

        Args:
            X: `m × d`, with the columns that `fit` saw.
            return_std: Whether to return the standard deviation too. It includes the noise.

        Returns:
            The mean, `m` or `m × outputs` as y was, or that and a standard deviation of the same shape.
        """
        check_is_fitted(self, "calibrations_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        x = torch.tensor(self._features(rows), device=self.models_[0].train_targets.device)
        with settings.skip_posterior_variances(not return_std):
            predictions = [calibration.predict(x) for calibration in self.calibrations_]
        mean, variance = (torch.stack(each, -1).numpy(force=True) for each in zip(*predictions, strict=True))
        shape, scale = (len(rows), *self._output_shape), self._targets.scale_
        mean, deviation = (self._targets.mean_ + scale * mean).reshape(shape), (scale * variance**0.5).reshape(shape)
        return (mean, deviation) if return_std else mean

    def _model(self, x: Tensor, y: Tensor) -> "_Model":
        model = _Model(x, y, self.kernel)
        model.max_iterations, model.neighbours = self.max_iterations, self.neighbours  # the model checks them
        if len(x) <= LEAST_SIZE or not is_local(model.covar_module, x):
            model.neighbours = None
        if self.max_iterations is None and len(x) <= LEAST_SIZE:
            model.max_iterations = len(x)  # calibration solves up to five times, and a factorisation is the quickest
        elif self.max_iterations is None and model.neighbours:
            model.max_iterations = 0
        return model


def _scaler(rows: Array) -> StandardScaler:
    return StandardScaler().set_output(transform="default").fit(rows)


class _Features:
    """Standardised columns, followed by the ranks of the skewed ones.

    A tree sees only ranks, so a long tail cannot crowd its other values together. Here both forms have a lengthscale,
    and the marginal likelihood weighs them.
    """

    def __init__(self, rows: Array, with_ranks: bool) -> None:
        self._scaler = _scaler(rows)
        self._ranks: list[tuple[int, Array, Array]] = []
        for index, column in enumerate(np.sort(self._scaler.transform(rows), axis=0).T if with_ranks else ()):
            knots = np.unique(column[np.linspace(0, len(column) - 1, _QUANTILES).astype(int)])
            levels = (column.searchsorted(knots, "left") + column.searchsorted(knots, "right")) / 2
            ranks = np.interp(column, knots, levels)
            if len(knots) > 2 and np.corrcoef(column, ranks)[0, 1] < _EVEN:
                self._ranks.append((index, knots, (levels - ranks.mean()) / ranks.std()))

    def __call__(self, rows: Array) -> Array:
        rows = self._scaler.transform(rows)
        ranks = [np.interp(rows[:, index], knots, levels) for index, knots, levels in self._ranks]
        return np.column_stack([rows, *ranks])


class _Model(ComputationAwareGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel | None) -> None:
        super().__init__(x, y, GaussianLikelihood(noise_constraint=GreaterThan(_LEAST_NOISE)))
        self.mean_module = ConstantMean()
        self.covar_module = copy.deepcopy(kernel) or ScaleKernel(MaternKernel(1.5, ard_num_dims=x.shape[-1]))
        self.to(x)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))
