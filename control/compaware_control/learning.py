"""From a batch of measurements to learned dynamics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from compaware_control.bounds import (
    ErrorBound,
    FixedBound,
    PerOutput,
    RKHSBound,
    per_output,
    require_non_negative,
)
from compaware_control.dynamics import LearnedDynamics
from compaware_control.identification.diagnostics import LEAST_SAMPLES, warn_of_unexcited_inputs, warn_of_wrong_scale
from compaware_control.identification.evidence import Basis, LowerBounds, cross_validate, lower_bounds
from compaware_control.identification.hyperparameters import fit_kernel, rms
from compaware_control.identification.regression import spread_out
from compaware_control.identification.trajectory import bias_allowance
from compaware_control.prediction import Sigma, require_sigma
from compaware_control.system import ControlAffineSystem, LoggedSamples, Samples
from gpytorch_compaware import Posterior, StreamingGP, condition
from gpytorch_compaware.kernels import FrozenKernel, freeze
from gpytorch_compaware.kernels.frozen import ControlAffine
from gpytorch_compaware.utils.checks import require_finite

_FIT_SAMPLES, _LOWER_BOUND_SAMPLES = 400, 1000  # each takes about a second for an output, and the cost is cubic
_MOST_SAMPLES = 3000  # that `condition` uses by default: a second's work, and a prediction fast enough for a loop
_RARE_SAMPLES = 200  # of those, chosen because the others say least about them


class DynamicsPrior:
    """What is assumed about a system before any data.

    Args:
        nominal: The best model at hand. It also sets the device and dtype.
        kernel: The covariance of what that model misses. A `ControlAffineKernel` learns f and g; any other kernel
            takes states and leaves g as known. A batch of kernels gives each learned output its own.
        noise: The variance of a measured derivative: one, or one per learned output.
        bound: How β is chosen in the error bound |error| ≤ β σ. Only an `RKHSBound` gives proofs.
        outputs: Which entries of ẋ to learn. None is all of them.
        sigma: Which standard deviation σ is. `"combined"` counts mathematical and computational uncertainty together,
            `"split"` adds their standard deviations, and `"agnostic"` ignores computational uncertainty, which is
            unsafe. The last two need an exact solve.

    Attributes:
        basis: What the bound rests on, if the prior comes from `fit`. Otherwise None.

    Raises:
        ValueError: If the kernel, the noise or the outputs do not fit the nominal model.

    Examples:
        >>> from gpytorch.kernels import MaternKernel
        >>> nominal = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
        >>> x = torch.linspace(-1, 1, 20)[:, None]
        >>> prior = DynamicsPrior(nominal, MaternKernel(), noise=1e-4, bound=RKHSBound(2.0))
        >>> dynamics = prior.condition(Samples(x, 0 * x, x.sin()), max_iterations=15)
        >>> round(dynamics.predict(torch.tensor([[0.5]])).mean[0, 0, 0].item(), 2)
        0.48
    """

    def __init__(
        self,
        nominal: ControlAffineSystem,
        kernel: Kernel | FrozenKernel,
        noise: float | Sequence[float] | Tensor,
        bound: ErrorBound,
        *,
        outputs: Sequence[int] | None = None,
        sigma: Sigma = "combined",
    ) -> None:
        require_sigma(sigma)
        if not isinstance(bound, ErrorBound):
            raise TypeError(f"bound must be an RKHSBound, a FixedBound or a CalibratedBound, got {bound!r}.")
        self.outputs = _checked_outputs(nominal, outputs)
        self.nominal, self.bound, self.sigma = nominal, bound, sigma
        self.kernel = freeze(kernel).to(nominal.device, nominal.dtype)
        self.noise = torch.as_tensor(noise, device=nominal.device, dtype=nominal.dtype).detach().squeeze()
        self.basis: Basis | None = None
        self._require_matching_shapes()

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        cls,
        nominal: ControlAffineSystem,
        samples: Samples,
        outputs: Sequence[int] | None = None,
        *,
        learn_input_matrix: bool = True,
        coverage: float = 0.999,
        sigma: Sigma = "combined",
        noise_std: PerOutput | None = None,
    ) -> "DynamicsPrior":
        """Return a prior whose kernel, scales, noise and bound come from data, and are the same in any units.

        The bound is a `FixedBound` that was checked by cross-validation: an estimate, and no guarantee. Scatter that
        the sensors' noise does not explain is model error, and becomes its `floor`. Print the prior's `basis` to see
        what it rests on. The fit uses at most 400 of the samples, on the CPU in float64.

        Args:
            nominal: The best model at hand.
            samples: At least 10, in the order in which they were logged. Pass them to `condition` as well.
            outputs: Which entries of ẋ to learn. None is all of them.
            learn_input_matrix: Learn g as well as f. Otherwise the nominal g is taken as exact.
            coverage: The share of a Gaussian that β σ is to cover.
            noise_std: That of the sensors in a measured derivative: one, or one per learned output. None takes what
                `Samples.from_trajectory` found, zero for other samples along a trajectory, and all the scatter of
                samples that were taken one by one.
            sigma: Which standard deviation σ is, as for `DynamicsPrior`.

        Raises:
            ValueError: If the samples are too few or do not fit the nominal model.

        Warns:
            UserWarning: If the inputs do not excite g.

        Examples:
            >>> nominal = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
            >>> x, u = torch.linspace(-1, 1, 40)[:, None], torch.arange(40.0)[:, None].square().sin()
            >>> samples = Samples(x, u, 0.5 + 1.2 * u)
            >>> dynamics = DynamicsPrior.fit(nominal, samples).condition(samples)
            >>> [round(each, 1) for each in dynamics.predict(x).mean[0, 0].tolist()]
            [0.5, 1.2]
        """
        outputs = _checked_outputs(nominal, outputs)
        states, inputs, errors = _nominal_errors(nominal, samples, outputs)
        require_finite(**{"the nominal model's errors": errors})
        if len(samples) < LEAST_SAMPLES:
            raise ValueError(f"Too few samples: a fit needs at least {LEAST_SAMPLES}, got {len(samples)}.")
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must lie strictly between 0 and 1, got {coverage}.")
        learned = slice(None if learn_input_matrix else 0)
        unexcited = warn_of_unexcited_inputs(states, inputs[:, learned])
        gains = rms(nominal.input_matrix(states)[:, outputs, learned].movedim(0, -1))
        chosen = spread_out(len(samples), _FIT_SAMPLES)
        allowance = bias_allowance(*(each.double().numpy(force=True) for each in (states, samples.derivatives)))
        sensors = _sensor_variances(samples, noise_std, outputs, follows_a_path=bool(allowance.any()))
        parts = states[chosen], inputs[chosen, learned], errors[:, chosen], gains
        states, inputs, errors, gains = (part.to("cpu", torch.float64) for part in parts)

        least_noise = torch.from_numpy(allowance[list(outputs)])
        kernel, noise = fit_kernel(states, inputs, errors, gains, least_noise, torch.finfo(nominal.dtype).eps)
        rows = kernel_rows(kernel, states, inputs)
        basis = cross_validate(kernel(rows, rows), noise, errors, coverage, sensors)
        prior = cls(nominal, kernel, noise, FixedBound(basis.beta, basis.floor), outputs=outputs, sigma=sigma)
        prior.basis = replace(
            basis, unexcited=unexcited, delay=samples.delay if isinstance(samples, LoggedSamples) else 0.0
        )
        return prior

    def condition(self, samples: Samples | None = None, **budget: Any) -> LearnedDynamics:
        """Return the dynamics learned from samples.

        Without a budget, at most 3,000 samples are used, so that the time is linear in a long log: most at random, and
        some because they are unlike the rest. σ is valid for the whole log, as after any unfinished computation.

        Args:
            samples: The data. None gives what is known before any.
            **budget: `max_iterations`, `time_budget` and `policy`, as `gpytorch_compaware.condition` takes them.

        Raises:
            RefutedBoundError: If the data contradict an `RKHSBound`.

        Warns:
            UserWarning: If a hand-made prior is far from the data's scale, or learns g from inputs that do not excite
                it. These checks take a few milliseconds, so a `time_budget` turns them off.
        """
        if self.basis is None and samples and len(samples) >= LEAST_SAMPLES and budget.get("time_budget") is None:
            (rows, errors), n = self.residuals(samples), self.nominal.state_dim
            warn_of_unexcited_inputs(rows[:, :n], rows[:, n:])
            # A norm above 1 allows a function that many times larger than the kernel's own draws.
            room = per_output("norm", self.bound.norm, errors).clamp_min(1) if isinstance(self.bound, RKHSBound) else 1
            warn_of_wrong_scale(self.kernel, self.noise, rows, errors, self.outputs, n, room)
        return self.condition_quietly(samples, **budget)

    def condition_quietly(self, samples: Samples | None = None, **budget: Any) -> LearnedDynamics:
        """Return what `condition` does, without the checks behind its warnings. This suits a loop.

        Args:
            samples: As for `condition`.
            **budget: Likewise.
        """
        samples = Samples.none(self.nominal) if samples is None else samples
        rows, errors = self.residuals(samples)
        if len(rows) > _MOST_SAMPLES and all(each is None for each in budget.values()):
            rows, errors = self._thinned(rows, errors)
        posterior = condition(self.kernel, rows, errors, self.noise, **budget)
        states = torch.cat([self.nominal.probes(), posterior.inputs[:, : self.nominal.state_dim]])
        return self.dynamics(posterior, self.bound, self.nominal.fingerprint(states))

    @torch.no_grad()
    def lower_bounds(
        self, samples: Samples, *, norm: PerOutput | None = None, noise_norm: PerOutput | None = None
    ) -> LowerBounds:
        """Return the least RKHS norm and noise that can explain samples with this kernel. It is no guarantee.

        Either can be traded for the other. Give one to get the least value of the other, or neither to get the pair
        of this prior's exact posterior mean. At most 1,000 samples are used, which can only lower the result.

        Args:
            samples: The data.
            norm: The largest RKHS norm that you believe in: one, or one per learned output.
            noise_norm: The largest Euclidean norm of the labels' errors that you believe in, likewise.

        Raises:
            ValueError: If both are given, one is negative, or there are no samples.
        """
        given = {name: value for name, value in (("norm", norm), ("noise_norm", noise_norm)) if value is not None}
        if len(given) > 1:
            raise ValueError("Give norm or noise_norm, not both: the result is the least value of the other.")
        if not len(samples):
            raise ValueError("Too few samples: a lower bound needs at least one.")
        for name, value in given.items():
            require_non_negative(name, value)
        (rows, errors), chosen = self.residuals(samples), spread_out(len(samples), _LOWER_BOUND_SAMPLES)
        rows, errors = rows[chosen].double(), errors[:, chosen].double()
        gram, ridge = self.kernel.to(rows.device, rows.dtype)(rows, rows), self.noise.to(rows).expand(len(errors))
        return lower_bounds(
            gram, errors, ridge, **{name: per_output(name, each, errors) for name, each in given.items()}
        )

    def residuals(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Return the kernel's `count × d` inputs and the `outputs × count` errors of the nominal model.

        Args:
            samples: With as many states and inputs as the nominal model.
        """
        states, inputs, errors = _nominal_errors(self.nominal, samples, self.outputs)
        return kernel_rows(self.kernel, states, inputs), errors

    def dynamics(self, posterior: Posterior, bound: ErrorBound, baseline: Tensor | None = None) -> LearnedDynamics:
        """Return the dynamics that a posterior stands for.

        Args:
            posterior: Of the `residuals`.
            bound: How β is chosen.
            baseline: The nominal model's `fingerprint` when those residuals were taken.
        """
        return LearnedDynamics(self.nominal, posterior, self.outputs, bound, self.sigma, baseline)

    def _thinned(self, rows: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Return a random subset, which averages the noise, with those of the rest that a stream does not forget."""
        drawn = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
        drawn[spread_out(len(rows), _MOST_SAMPLES - _RARE_SAMPLES)] = True
        stream = StreamingGP(self.kernel, self.noise, _RARE_SAMPLES, forget="redundant")
        stream.update(rows[~drawn], errors[:, ~drawn])
        rare = stream.posterior()
        return torch.cat([rows[drawn], rare.inputs.to(rows)]), torch.cat([errors[:, drawn], rare.targets.to(rows)], 1)

    def _require_matching_shapes(self) -> None:
        states = self.nominal.probes()
        rows = kernel_rows(self.kernel, states, states.new_ones(len(states), self.nominal.input_dim))
        try:
            batch = self.kernel(rows, rows).shape[:-2]
        except (RuntimeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The kernel does not fit {self.nominal.state_dim} states and {self.nominal.input_dim} inputs (a "
                f"ControlAffineKernel must be outermost; any other kernel takes the states alone): {error}"
            ) from error
        for name, shape in (("kernel's batch", batch), ("noise", self.noise.shape)):
            if shape not in ((), (len(self.outputs),)):
                raise ValueError(f"The {name} has shape {tuple(shape)}, but {len(self.outputs)} outputs are learned.")
        if not (self.noise.isfinite() & (self.noise > 0)).all():
            raise ValueError(f"noise must be a positive variance, got {self.noise.tolist()}.")


def kernel_rows(kernel: FrozenKernel, states: Tensor, inputs: Tensor) -> Tensor:
    """Return the inputs of a kernel: `... × (n + m)` rows [x, u] if it learns g, and otherwise the states alone.

    Args:
        kernel: It learns g if it is control-affine at its outermost level.
        states: `... × n`.
        inputs: `... × m`, the control inputs.
    """
    return torch.cat([states, inputs], -1) if isinstance(kernel, ControlAffine) else states


def _sensor_variances(
    samples: Samples, noise_std: PerOutput | None, outputs: tuple[int, ...], follows_a_path: bool
) -> Tensor:
    """Return the variance of a label that counts as the sensors', for each output."""
    if noise_std is not None:
        require_non_negative("noise_std", noise_std)
        return per_output("noise_std", noise_std, torch.zeros(len(outputs), 0, dtype=torch.float64, device="cpu")) ** 2
    variances = samples.noise if isinstance(samples, LoggedSamples) else 0.0 if follows_a_path else np.inf
    return torch.from_numpy(np.broadcast_to(variances, samples.states.shape[1])[list(outputs)])


def _checked_outputs(nominal: ControlAffineSystem, outputs: Sequence[int] | None) -> tuple[int, ...]:
    entries = range(nominal.state_dim)
    chosen = tuple(entries if outputs is None else outputs)
    if not chosen or len(set(chosen) & set(entries)) != len(chosen):
        raise ValueError(f"outputs must be distinct indices from 0 to {entries[-1]}, got {outputs}.")
    return chosen


def _nominal_errors(
    nominal: ControlAffineSystem, samples: Samples, outputs: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the states, the inputs and the `outputs × count` errors, on the model's device and in its dtype."""
    if not isinstance(samples, Samples):
        raise TypeError(
            f"samples must be Samples, such as Samples.from_trajectory gives; got {type(samples).__name__}."
        )
    found, wanted = (samples.states.shape[1], samples.inputs.shape[1]), (nominal.state_dim, nominal.input_dim)
    if found != wanted:
        raise ValueError(f"The nominal model has (states, inputs) = {wanted}, but the samples have {found}.")
    states, inputs, derivatives = (part.to(nominal.device, nominal.dtype).detach() for part in vars(samples).values())
    return states, inputs, (derivatives - nominal(states, inputs))[:, outputs].mT.detach()
