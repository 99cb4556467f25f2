"""The residual r of a discrete-time model x⁺ = f(x, u) + B r(x, u), as an MPC solver asks for it.

Names and shapes are those of l4acados (Lahr et al., "L4acados: Learning-based models for acados, applied to Gaussian
process-based predictive control"). There y is a row [x, u], and N is the number of stages.
"""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpytorch_compaware import Posterior, StreamingGP
from gpytorch_compaware.linearisation import pointwise_jacobian
from gpytorch_compaware.utils.checks import require_count

Array = NDArray[np.float64]


class ResidualModel:
    """A GP's mean, Jacobian and variance along a horizon, on NumPy arrays. It serves as l4acados's `residual_model`.

    Wherever it takes a vector, that may be a column of CasADi's.

    Args:
        gp_model: A stream, which `record_datapoint` teaches, or a fixed posterior.
        feature_selector: Maps y to the GP's inputs: a `features × d` matrix, or a torch function from `N × d` to
            `N × features` that treats each row by itself, such as l4acados's `PyTorchFeatureSelector`. None keeps y.
            A warning says if a function's derivatives disagree with its finite differences at first use.
        outputs: The length of r. It is needed only for an empty stream whose outputs share their kernel and noise.

    Attributes:
        current_prediction: `N × outputs`, the mean at the last y. This and the next two are None before the first.
        current_prediction_dy: `outputs × N × d`, its Jacobian.
        current_variance: `N × outputs`, the combined variance plus the noise.

    Raises:
        TypeError: If `gp_model` is neither.
        ValueError: If `feature_selector` is neither a matrix nor a function.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> residual = ResidualModel(StreamingGP(RBFKernel(), window=200), outputs=2)
        >>> residual.record_datapoint([0.0, 0.5, 1.0], [0.1, -0.1])
        >>> value, jacobian = residual.value_and_jacobian(np.zeros((30, 3)))
        >>> value.shape, jacobian.shape
        ((30, 2), (2, 30, 3))
    """

    def __init__(
        self,
        gp_model: StreamingGP | Posterior,
        feature_selector: Callable[..., Tensor] | ArrayLike | None = None,
        outputs: int | None = None,
    ) -> None:
        if not isinstance(gp_model, StreamingGP | Posterior):
            raise TypeError(
                f"gp_model must be a StreamingGP or a Posterior, got {type(gp_model).__name__}. Make one from a "
                "trained GPyTorch model's kernel and noise variance: StreamingGP(model.covar_module, noise)."
            )
        if outputs is not None:
            require_count(least=1, outputs=outputs)
        self.gp_model, self._outputs = gp_model, outputs
        self.feature_selector = (
            feature_selector if feature_selector is None or callable(feature_selector) else _matrix(feature_selector)
        )
        self._checked_rows = 0
        self.current_prediction: Array | None = None
        self.current_prediction_dy: Array | None = None
        self.current_variance: Array | None = None

    def linearise(self, y: ArrayLike) -> tuple[Array, Array, Array]:
        """Return, and keep, `current_prediction`, `current_prediction_dy` and `current_variance` at some rows.

        Args:
            y: `N × d`, or `d` for one row.

        Raises:
            ValueError: If y does not suit the GP or the feature selector, or the GP has another number of outputs.
        """
        rows = as_rows("y", y)
        features, slopes = self._features_and_slopes(rows)
        mean, jacobian, variance = (each.numpy(force=True) for each in self.gp_model.linearise(self._tensor(features)))
        variance = variance + self.gp_model.noise.numpy(force=True).reshape(-1, 1)
        if mean.ndim == 1:
            mean, jacobian = mean[None], jacobian[None]
        if slopes is not None:
            jacobian = (jacobian[:, :, None] @ slopes)[:, :, 0]
        count = self._count_outputs(len(variance))
        mean, jacobian, variance = (_repeated(each, count) for each in (mean, jacobian, variance))
        parts = mean.T.copy(), jacobian, variance.T.copy()
        self.current_prediction, self.current_prediction_dy, self.current_variance = parts
        return parts

    def value_and_jacobian(self, y: ArrayLike) -> tuple[Array, Array]:
        """Return the `N × outputs` mean and its `outputs × N × d` Jacobian, and set `current_variance`.

        Args:
            y: `N × d`.
        """
        return self.linearise(y)[:2]

    def evaluate(self, y: ArrayLike) -> Array:
        """Return the `N × outputs` mean, and set `current_variance`.

        Args:
            y: `N × d`.
        """
        return self.linearise(y)[0]

    def jacobian(self, y: ArrayLike) -> Array:
        """Return the `outputs × N × d` Jacobian of the mean, and set `current_variance`.

        Args:
            y: `N × d`.
        """
        return self.linearise(y)[1]

    def record_datapoint(self, x_input: ArrayLike, y_target: ArrayLike, timestamp: float | None = None) -> None:
        """Learn from one step, or from several in order. If any is refused, none is learned.

        Args:
            x_input: `d` or `N × d`, the rows [x, u] at which the steps began.
            y_target: `outputs` or `N × outputs`, the measured r: B⁺ (x⁺ − f(x, u)). For one output it may be `N`.
            timestamp: Passed on to a feature selector that has an argument of this name, and otherwise unused.

        Raises:
            TypeError: If the GP is a fixed posterior.
            ValueError: If a shape does not suit it, or a value is not finite.
        """
        stream = self.gp_model
        if not isinstance(stream, StreamingGP):
            raise TypeError("A Posterior cannot learn. Give the ResidualModel a StreamingGP.")
        y_target = _array(y_target)
        rows, targets = as_rows("x_input", x_input), as_rows("y_target", y_target)
        if len(rows) > 1 and y_target.ndim == 1:
            targets = targets.T
        features = self._tensor(self._features(rows, timestamp))
        shape = stream.predict(features[:0])[0].shape[:-1] if len(stream) else targets.shape[1:]
        expected = len(rows), self._outputs or int(np.prod(shape))
        if targets.shape != expected:
            raise ValueError(f"y_target must have shape {expected[0]} × {expected[1]}, got {y_target.shape}.")
        has_axis = expected[1] > 1 or (len(stream) and shape)
        stream.update(features, self._tensor(targets.T if has_axis else targets[:, 0]))

    def _count_outputs(self, found: int) -> int:
        """An empty stream whose outputs share a prior cannot know how many there are, and predicts for one."""
        is_open = found == 1 and isinstance(self.gp_model, StreamingGP) and not len(self.gp_model)
        if self._outputs not in (None, found) and not is_open:
            raise ValueError(f"outputs is {self._outputs}, but the GP has {found}.")
        return self._outputs or found

    def _features(self, rows: Array, timestamp: float | None = None) -> Array:
        selector = self.feature_selector
        if callable(selector):
            return _selected(selector, self._tensor(rows), timestamp).numpy(force=True)
        if selector is not None and selector.shape[1] != rows.shape[1]:
            raise ValueError(f"feature_selector takes rows of {selector.shape[1]} columns, got {rows.shape[1]}.")
        return rows if selector is None else rows @ selector.T

    def _features_and_slopes(self, rows: Array) -> tuple[Array, Array | None]:
        """Return the features, and their `[N ×] features × d` Jacobian, or None if they are the rows."""
        selector = self.feature_selector
        if not callable(selector):
            return self._features(rows), selector
        features, slopes = pointwise_jacobian(lambda y: _selected(selector, y).mT, self._tensor(rows))
        if self._checked_rows < min(len(rows), 2):  # it takes two rows to show that they are mixed
            self._checked_rows = len(rows)
            _check_slopes(selector, self._tensor(rows))
        return features.mT.numpy(force=True), slopes.transpose(0, 1).numpy(force=True)

    def _tensor(self, array: Array) -> Tensor:
        """A stream works in float64, and a posterior's prior mean may take only the dtype of its data."""
        return torch.from_numpy(array).to(self.gp_model.noise)


def _selected(selector: Callable[..., Any], rows: Tensor, timestamp: float | None = None) -> Tensor:
    """Return the features that a user's function gives, in the dtype of the rows."""
    timed = (
        timestamp is not None and "timestamp" in inspect.signature(getattr(selector, "forward", selector)).parameters
    )
    options = {"timestamp": timestamp} if timed else {}
    try:
        features = selector(rows, **options)
    except IndexError as error:
        raise ValueError(f"feature_selector does not take rows of shape {tuple(rows.shape)}: {error}") from error
    except RuntimeError as error:
        try:
            features = selector(rows.float(), **options)  # l4acados's own holds a matrix in torch's default dtype
        except RuntimeError:
            raise ValueError(f"feature_selector must be a torch function of these rows, but: {error}") from error
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(rows):
        found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(f"feature_selector must return a tensor of {len(rows)} × features, got {found}.")
    return features.to(rows.dtype)


def _check_slopes(selector: Callable[..., Any], rows: Tensor) -> None:
    """Warn if autograd misses how the features change, as it does if one is detached or depends on other rows."""
    # Random offsets avoid the kinks at round numbers, and the step is wide enough for features in float32.
    offsets = torch.from_numpy(np.random.default_rng(0).uniform(0.5, 1.5, (2, *rows.shape))).to(rows)
    centre, step = rows + 1e-2 * offsets[0], 1e-4 * offsets[1]
    with torch.no_grad():
        ahead, behind, again = (_selected(selector, centre + sign * step) for sign in (1, -1, 1))
    slopes = pointwise_jacobian(lambda y: _selected(selector, y).mT, centre)[1]
    terms = slopes.transpose(0, 1) * step[:, None]
    size = terms.abs().sum(-1)
    rounding = 10 * torch.finfo(torch.float32).eps * (ahead.abs() + 1 + size / 1e-4 * centre.abs().max())
    wrong = ((ahead - behind) / 2 - terms.sum(-1)).abs() > 0.1 * size + rounding
    wrong &= ahead == again  # a clock moves by itself
    if features := (2 * wrong.sum(0) > len(rows)).nonzero().flatten().tolist():
        warnings.warn(
            f"The derivatives of the features {features} disagree with their finite differences, so the Jacobian is "
            "wrong. feature_selector must treat each row by itself, in torch and without detach.",
            stacklevel=4,
        )


def _matrix(selector: Any) -> Array:
    if np.ndim(selector) != 2:
        raise ValueError(
            "feature_selector must be a torch function or a features × d matrix. To pick columns, give "
            "np.eye(d)[columns]."
        )
    return as_rows("feature_selector", selector)


def _array(value: Any) -> Array:
    """Return a float64 copy. CasADi's `DM` has no vectors, so its columns count as such."""
    if hasattr(value, "full"):
        value = value.full()[:, 0] if value.shape[1] == 1 else value.full()
    return np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, dtype=np.float64)


def as_rows(name: str, value: Any) -> Array:
    """Return a float64 copy of the argument `name` as a matrix, of which a vector is one row."""
    rows = np.atleast_2d(_array(value))
    if rows.ndim != 2:
        raise ValueError(f"{name} must be a vector or a matrix, got shape {rows.shape}.")
    return rows


def _repeated(array: NDArray[Any], count: int) -> Array:
    return np.asarray(array if len(array) == count else array.repeat(count, 0), dtype=np.float64)
