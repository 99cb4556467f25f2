"""Warnings about data that cannot tell f from g, and about a prior that is far from the data's scale."""

import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from compaware_control.identification.hyperparameters import rms
from compaware_control.identification.regression import is_excited, spread_out
from gpytorch_compaware.kernels import FrozenKernel

LEAST_SAMPLES = 10
"""Fewer samples than this are too few to fit to, or to judge a prior by."""

_EXCITATION_SAMPLES, _SCALE_SAMPLES = 1000, 128  # as many as each check handles in a few milliseconds
_TOO_NARROW, _TOO_WIDE = 5, 300  # how many times larger, or smaller, the data may be than the prior expects
_STEPS = 20  # a prior should still correlate states that differ by their range over this


def warn_of_unexcited_inputs(states: Tensor, inputs: Tensor) -> tuple[int, ...]:
    """Warn of the inputs that are constant, or a function of the state and the other inputs, and return them.

    This is a test of persistent excitation. With u = π(x), the data show only f + g π, and any error in g can be put
    down to f.

    Args:
        states: `count × n`.
        inputs: `count × m`.
    """
    rows = spread_out(len(states), _EXCITATION_SAMPLES)
    x, u = (each[rows].numpy(force=True).astype(float) for each in (states, inputs))
    found = tuple(column for column in range(u.shape[1]) if not is_excited(x, u, column))
    if found:
        warnings.warn(
            f"The inputs {list(found)} do not excite g: they are constant, or follow from the state or each other, "
            "so the data cannot tell an error in g from one in f. Add a varying signal to them while logging.",
            stacklevel=3,
        )
    return found


def warn_of_wrong_scale(
    kernel: FrozenKernel,
    noise: Tensor,
    rows: Tensor,
    errors: Tensor,
    outputs: Sequence[int],
    state_dim: int,
    room: Tensor | float,
) -> None:
    """Warn if a prior's variance, noise or lengthscales are far from what the data show.

    Args:
        kernel: The prior covariance.
        noise: The noise variance: one, or one for each output.
        rows: `count × d`, the kernel's inputs, with the state first.
        errors: `outputs × count`, of the nominal model.
        outputs: Which entries of ẋ those are.
        state_dim: n.
        room: How many times larger than the prior expects the bound allows the errors to be: one, or one per output.
    """
    chosen = spread_out(len(rows), _SCALE_SAMPLES)
    rows, errors, kernel = rows[chosen].double(), errors[:, chosen].double(), kernel.to(rows.device, torch.float64)
    covariance = kernel(rows, rows) + (noise.unsqueeze(-1) * rows.new_ones(len(rows))).diag_embed()
    faults = [*_size_faults(covariance, errors, outputs, room), *_lengthscale_faults(kernel, rows, state_dim)]
    if faults:
        warnings.warn(
            f"The prior is far from the data's scale: {'; '.join(faults)}. Its error bound may be wrong or useless. "
            "DynamicsPrior.fit takes the scales from the data.",
            stacklevel=3,
        )


def _size_faults(covariance: Tensor, errors: Tensor, outputs: Sequence[int], room: Tensor | float) -> Iterator[str]:
    """Yield a clause for each output whose errors are far larger or far smaller than the prior expects."""
    root, failed = torch.linalg.cholesky_ex(covariance.expand(len(errors), -1, -1))
    # If the prior were right, these would be standard normal.
    scores = rms(torch.linalg.solve_triangular(root, errors.unsqueeze(-1), upper=False)[..., 0]).where(failed == 0, 1)
    expected = covariance.diagonal(0, -2, -1).mean(-1).sqrt().expand(len(errors))
    narrow = scores > _TOO_NARROW * room
    for output, is_narrow, score, size, prior in zip(outputs, narrow, scores, rms(errors), expected, strict=True):
        if is_narrow:
            yield f"output {output} varies {score:.3g} times as much as the kernel and the noise allow"
        elif 0 < size < prior / _TOO_WIDE:
            yield f"output {output} is off by about {size:.3g}, where the kernel expects {prior:.3g}"


def _lengthscale_faults(kernel: FrozenKernel, rows: Tensor, state_dim: int) -> Iterator[str]:
    """Yield a clause for each lengthscale that is far below its state's range, or one if all are far above."""
    rows, ranges = rows[:: max(len(rows) // 16, 1)], rows.amax(0) - rows.amin(0)
    correlations = []
    for step in (ranges / _STEPS).diag()[:state_dim]:
        shared = kernel(rows, rows + step).diagonal(0, -2, -1)
        correlations.append((shared / (kernel.diagonal(rows) * kernel.diagonal(rows + step)).sqrt()).nanmedian())
    for state, correlation in enumerate(correlations):
        if correlation < 0.6:  # e^(−1/2), that of an RBF kernel at one lengthscale
            yield f"the lengthscale of state {state} is far below its range of {ranges[state]:.3g}"
    # 10⁻⁶ is a lengthscale of some 40 ranges. Exactly 1 is a kernel that has none.
    if 1e-14 < 1 - torch.stack(correlations).min() < 1e-6:
        yield "every lengthscale is far above the range of the states"
