"""Giving a budget to a model that already exists."""

import copy
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeVar

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.models.mixin import ComputationAwareMixin
from gpytorch_compaware.policies import Policy

Model = TypeVar("Model", bound=torch.nn.Module)


def make_computation_aware(
    model: Model, max_iterations: int | None = None, time_budget: float | None = None, policy: Policy | None = None
) -> Model:
    """Return a computation-aware copy of a model. The original is left as it is.

    Args:
        model: An ExactGP, such as BoTorch's `SingleTaskGP`, or a module that holds some, such as a model list. The copy
            is an instance of the same class, with its own hyperparameters and likelihood.
        max_iterations: The most actions, for each GP, inner ones such as a model of the noise included.
        time_budget: The most seconds for one solve.
        policy: Chooses the actions. Each GP that is not inside another gets its own copy.
    """
    if not isinstance(model, torch.nn.Module) or not list(_outermost_gps(model)):
        raise TypeError(f"model must be or hold a gpytorch.models.ExactGP, got {type(model).__name__}.")
    converted = copy.deepcopy(model, {id(tensor): tensor.detach().clone() for tensor in _computed_tensors(model)})
    outermost = set(_outermost_gps(converted))
    for gp in (module for module in list(converted.modules()) if isinstance(module, ExactGP)):
        if not isinstance(gp, ComputationAwareMixin):
            gp.__class__ = _aware_class(gp.__class__)
        gp.max_iterations, gp.time_budget = max_iterations, time_budget
        if gp in outermost:  # a policy may be made for these data, and an inner GP has others
            gp.policy = copy.deepcopy(policy)
    return converted


def _computed_tensors(model: torch.nn.Module) -> Iterator[Tensor]:
    """Yield the attributes that are part of a graph, which `deepcopy` refuses."""
    for module in model.modules():
        for value in (*vars(module).values(), *module.buffers(recurse=False)):
            for item in value if isinstance(value, list | tuple) else (value,):
                if isinstance(item, Tensor) and not item.is_leaf:
                    yield item


def _outermost_gps(module: torch.nn.Module) -> Iterator[ExactGP]:
    if isinstance(module, ExactGP):
        yield module
    else:
        for child in module.children():
            yield from _outermost_gps(child)


@cache
def _aware_class(base: Any) -> Any:
    class Aware(base, ComputationAwareMixin):
        def __reduce__(self) -> tuple[Any, ...]:
            """Pickle cannot find this class by name, but it can find the base."""
            return _blank, (base,), self.__getstate__()

    Aware.__name__ = Aware.__qualname__ = f"ComputationAware{base.__name__}"
    return Aware


def _blank(base: Any) -> ExactGP:
    return object.__new__(_aware_class(base))
