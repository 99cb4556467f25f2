"""From a belief with neighbours to the posterior at any number of test points, with any batch shape."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpytorch_compaware.neighbours.conditional import Conditional, NeighbourBelief
from gpytorch_compaware.operators.access import joined
from gpytorch_compaware.utils.modes import is_eager

_ENTRIES = 2**19
"""The entries of the neighbourhoods' matrices that are held at once."""


def condition_all(
    belief: NeighbourBelief, x: Tensor, projection: Tensor, leave_out: Tensor | None = None
) -> tuple[Tensor, Conditional]:
    """Find the neighbours of test points and condition on them, a few at a time, in the backward pass too.

    Args:
        belief: The training data.
        x: `... × m × d`, the test features, in float64.
        projection: `... × m × t × i`, their projection on the global actions.
        leave_out: `m`, for each test point a training point that it must not use.

    Returns:
        The `... × m × k` neighbours, and what they tell.
    """
    points = belief.neighbourhoods.around(x, belief.count)
    used = None if leave_out is None else (points != leave_out.unsqueeze(-1)).repeat_interleave(belief.tasks, -1)
    if not is_eager():  # a loop would fix the number of points in a trace
        return points, belief.condition(x, points, projection, used)

    # Batch axes that the model lacks, such as BoTorch's restarts, are more test points.
    own = max(belief.features.ndim - 2, belief.residual.ndim - 1, belief.noise.ndim - 1, len(belief.kernel_batch))
    extra = points.shape[: max(points.ndim - 2 - own, 0)]
    arguments = [_folded(x.expand(*points.shape[:-1], -1), extra, 1), _folded(points, extra, 1)]
    arguments.append(_folded(projection.expand(*extra, *projection.shape[len(extra) :]), extra, 2))
    size = points.shape[-1] * belief.tasks
    step = max(1, _ENTRIES // (size * max(size, belief.image.shape[-1] // 2) * arguments[1].shape[:-2].numel()))
    pieces = [tensor.split(step, axis) for tensor, axis in zip(arguments, (-2, -2, -3), strict=True)]
    pieces += [] if used is None else [used.split(step, -2)]
    run: Callable[..., Conditional] = belief.condition
    if torch.is_grad_enabled() and (x.requires_grad or belief.residual.requires_grad) and len(pieces[0]) > 1:
        run = partial(checkpoint, run, use_reentrant=False)
    tails = (1, 1, 2)
    results = joined((run(*piece) for piece in zip(*pieces, strict=True)), tails, arguments[1].shape[-2])
    return points, Conditional(*(_unfolded(each, extra, tail) for each, tail in zip(results, tails, strict=True)))


def _folded(tensor: Tensor, extra: torch.Size, tail: int) -> Tensor:
    """Merge leading axes into the axis of the test points, which has `tail` axes after it."""
    return tensor.flatten(0, len(extra) - 1).movedim(0, -2 - tail).flatten(-2 - tail, -1 - tail) if extra else tensor


def _unfolded(tensor: Tensor, extra: torch.Size, tail: int) -> Tensor:
    if not extra:
        return tensor
    return tensor.unflatten(-1 - tail, (extra.numel(), -1)).movedim(-2 - tail, 0).unflatten(0, extra)
