"""Gathering and evaluating many small neighbourhoods at once, for models with any batch shape."""

import torch
from torch import Tensor

from gpytorch_compaware.operators.evaluator import BoundKernel
from gpytorch_compaware.utils.modes import is_eager


def take(table: Tensor, index: Tensor) -> Tensor:
    """Return the `... × m × k × c` rows of a table for m groups of k indices.

    Args:
        table: `... × n × c`, with one row for each point or observation.
        index: `... × m × k`, indices of its rows. The two batch shapes broadcast.
    """
    if table.ndim == 2 and is_eager():  # several times faster than indexing
        return table.index_select(0, index.flatten()).unflatten(0, index.shape)
    axes = table.ndim - 2
    members = [
        torch.arange(size, device=index.device).view(-1, *[1] * (axes - axis + 1))
        for axis, size in enumerate(table.shape[:-2])
    ]
    return table[(*members, index)]


def each_group(kernel: BoundKernel, batch: torch.Size, x1: Tensor, x2: Tensor) -> Tensor:
    """Return the `... × m × a × b` covariances within each of m groups, and none between groups.

    Args:
        kernel: The covariance function. With several outputs, a and b are multiplied by their number.
        batch: The batch shape of its hyperparameters. They line up with the last batch axes, so the axis of the groups
            is moved to the front for the call.
        x1: `... × m × a × d`, the inputs of each group's rows.
        x2: `... × m × b × d`, those of its columns. Pass the same tensor as x1 for symmetric matrices.
    """
    batch = torch.broadcast_shapes(batch, x1.shape[:-3], x2.shape[:-3]) if batch or x1.ndim + x2.ndim > 6 else batch
    first = x1.expand(*batch, -1, -1, -1).movedim(-3, 0)
    second = first if x2 is x1 else x2.expand(*batch, -1, -1, -1).movedim(-3, 0)
    if kernel.plain is not None and x2 is x1:  # a tile takes its distances from a product, however small the group
        return kernel.plain.tile(first, first)(slice(None), slice(None)).movedim(0, -3)
    return kernel.matrix(first, second).movedim(0, -3)


def observations_of(points: Tensor, tasks: int) -> Tensor:
    """Return the `... × (k · tasks)` indices of the scalar observations at some points.

    Args:
        points: `... × k`, indices of points.
        tasks: How many observations each point has. They lie side by side.
    """
    if tasks == 1:
        return points
    return (points.unsqueeze(-1) * tasks + torch.arange(tasks, device=points.device)).flatten(-2)
