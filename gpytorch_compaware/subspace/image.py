"""The image of actions under a kernel, differentiable in memory linear in n."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.operators.evaluator import Evaluator
from gpytorch_compaware.subspace.actions import Actions, DenseActions, SparseActions

_EDGE = 768
"""Each tile of the backward pass builds a graph of its own, which a larger tile pays for."""


def differentiable_image(actions: Actions, covariance: Covariance) -> Tensor:
    """Return SᵀK, `... × b × n`, with gradients to the actions' weights, the hyperparameters and the inputs.

    Args:
        actions: b actions. Sparse ones must use each observation exactly once.
        covariance: K, `... × n × n`.
    """
    if isinstance(actions, SparseActions) and isinstance(covariance, TiledKernelOperator):
        tensors = actions.values, covariance.x1, *covariance.hyperparameters
        return _SparseImage.apply(actions, covariance.evaluator, *tensors)
    return DenseActions(actions.to_dense(covariance.shape[-1])).image(covariance)


class _SparseImage(torch.autograd.Function):
    """The backward pass computes each tile of the lower triangle again, and is done with it before the next."""

    @staticmethod
    def forward(ctx: Any, actions: SparseActions, evaluator: Evaluator, *tensors: Tensor) -> Tensor:
        ctx.actions, ctx.evaluator = actions, evaluator
        ctx.save_for_backward(*tensors)
        values, x, *hyperparameters = tensors
        covariance = TiledKernelOperator(x, x, *hyperparameters, evaluator=evaluator)
        batch = torch.broadcast_shapes(covariance.shape[:-2], values.shape[:-1])
        image = values.new_empty(*batch, len(actions), covariance.shape[-1])
        actions.write_image(covariance, image)
        return image

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, *tensors = ctx.saved_tensors
        leaves = [t.detach().requires_grad_(need) for t, need in zip(tensors, ctx.needs_input_grad[3:], strict=True)]
        entry = ctx.actions.observation.argsort()
        owner, weights = ctx.actions.action[entry], values[..., entry]
        by_weight, transposed = torch.zeros_like(gradient[..., 0, :]), gradient.mT.contiguous()
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        for rows, columns, tile in _lower_tiles(ctx.evaluator, *leaves):
            pull = gradient[..., columns].index_select(-2, owner[rows])
            by_weight[..., rows] += torch.linalg.vecdot(tile, pull)
            pull *= weights[..., rows, None]
            if rows != columns:
                mirrored = transposed[..., rows, :].gather(-1, owner[columns].expand(pull.shape))
                by_weight[..., columns] += (tile * mirrored).sum(-2)
                pull.addcmul_(mirrored, weights[..., None, columns])
            if tile.requires_grad:
                tile.backward(pull.sum_to_size(tile.shape), retain_graph=True, inputs=wanted)
        by_value = by_weight[..., ctx.actions.observation].sum_to_size(values.shape)
        return None, None, by_value, *(leaf.grad for leaf in leaves)


def _lower_tiles(evaluator: Evaluator, x: Tensor, *hyperparameters: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yield the rows, the columns and the entries, with their graph, of each tile on or below the diagonal."""
    tasks = evaluator.outputs(x, x)[0]
    edge = max(1, _EDGE // tasks)
    with torch.enable_grad():
        kernel, parts = evaluator.bind(x, hyperparameters), x.split(edge, -2)
    spans = [slice(i * edge * tasks, (i + 1) * edge * tasks) for i in range(len(parts))]
    for i, j in combinations_with_replacement(range(len(parts)), 2):
        with torch.enable_grad():
            tile = kernel.matrix(parts[j], parts[i])
        yield spans[j], spans[i], tile
