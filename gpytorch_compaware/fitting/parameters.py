"""A model's trainable parameters as one vector, in which a step of a given size means much the same for each.

GPyTorch keeps a positive parameter behind a softplus, so a lengthscale of 1,000 is 1,000 steps from its default. Here a
parameter with one bound is the logarithm of its distance from that bound, and one with two is a logit. That also holds
the constraints without a transform, which BoTorch leaves to its optimiser.
"""

import math
from dataclasses import dataclass, replace

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.distributions.transforms import AffineTransform, ComposeTransform

from gpytorch_compaware.policies import Policy

_WEIGHT_UNIT = 0.05
"""A step that suits a logarithm is this many times too long for the weights of a network."""

_LOGIT_LIMIT = 12.0
"""It leaves a value 6e-6 of its interval short of the upper bound, which float32 still tells apart."""

_LOG_LIMIT = 30.0
"""A value stops at 1e13, whose square is still finite in float32."""


@dataclass(frozen=True, eq=False)
class _Block:
    """One parameter, the map from its part of the vector to its value, and the limits of that part."""

    parameter: Tensor
    constraint: Interval | None
    to_value: Transform
    lower: Tensor
    upper: Tensor

    def raw(self, part: Tensor) -> Tensor:
        value = self.to_value(part.view(self.parameter.shape).to(self.parameter.device))
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def part(self, value: Tensor | None = None) -> Tensor:
        """Return the part for a value, by default the present one. A value outside the bounds gives the nearer."""
        if value is None:
            value = self.parameter.double()
            value = value if self.constraint is None else self.constraint.transform(value)
        value = value.double().expand(self.parameter.shape).clamp(self.lower, self.upper)
        return self.to_value.inv(value).flatten().cpu()


class ParameterVector:
    """Reads and writes the parameters that require gradients as a float64 vector on the CPU.

    Args:
        model: With training targets, whose spread sets the unit of a mean's parameters. A policy's are left out.

    Attributes:
        has_network: Whether some belong to a plain torch module, such as a feature extractor.
        lower: The least value of each entry, short of where it would round onto its constraint.
        upper: The greatest.
    """

    @torch.no_grad()
    def __init__(self, model: ExactGP) -> None:
        self._blocks: list[_Block] = []
        self.has_network = False
        targets = model.train_targets
        spread = float(targets[~targets.isnan()].std(correction=0)) or 1.0
        for module in model.modules():
            for name, parameter in module.named_parameters(recurse=False):
                known = any(parameter is block.parameter for block in self._blocks)
                if parameter.requires_grad and not known and not isinstance(module, Policy):
                    block = _block(module, name, parameter, spread)
                    self._blocks.append(_in_cycles(block, module, model) if name == "raw_period_length" else block)
                    self.has_network |= not isinstance(module, gpytorch.Module)
        self.lower = _joined([block.part(block.lower) for block in self._blocks])
        self.upper = _joined([block.part(block.upper) for block in self._blocks])

    @torch.no_grad()
    def read(self, changes: dict[Tensor, Tensor] | None = None) -> Tensor:
        """Return the vector that stands for the model's present parameters.

        Args:
            changes: Maps some raw parameters to constrained values to use instead. The model is not changed.
        """
        return _joined([block.part((changes or {}).get(block.parameter)) for block in self._blocks])

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        """Set the model's parameters in place.

        Args:
            vector: As `read` returns it, between `lower` and `upper`.
        """
        for block, part in zip(self._blocks, self._split(vector), strict=True):
            block.parameter.copy_(block.raw(part))

    def gradient(self, loss: Tensor, vector: Tensor) -> Tensor:
        """Return the gradient of a loss with respect to the vector, without touching the parameters' `grad`.

        Args:
            loss: A scalar that was computed after `write(vector)`. If it has no graph, the gradient is zero.
            vector: The point at which it was computed.
        """
        if not loss.requires_grad:
            return torch.zeros_like(vector)
        by_raw = torch.autograd.grad(loss, [block.parameter for block in self._blocks], materialize_grads=True)
        vector = vector.detach().requires_grad_()
        raws = [block.raw(part) for block, part in zip(self._blocks, self._split(vector), strict=True)]
        return torch.autograd.grad(raws, vector, [gradient.double() for gradient in by_raw])[0]

    def _split(self, vector: Tensor) -> tuple[Tensor, ...]:
        return vector.split([block.parameter.numel() for block in self._blocks])


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *parts])


def _block(module: torch.nn.Module, name: str, parameter: Tensor, target_spread: float) -> _Block:
    """Return how to search over a parameter: by its logit if it has two bounds, its log if one, and else directly."""
    constraint = getattr(module, "_constraints", {}).get(f"{name}_constraint")
    lower, upper = parameter.new_tensor([-torch.inf, torch.inf], dtype=torch.float64)
    if constraint is not None:
        lower, upper = constraint.lower_bound.double(), constraint.upper_bound.double()
    prior = getattr(module, "_priors", {}).get(f"{name.removeprefix('raw_')}_prior")
    if prior is not None and isinstance(prior[0], torch.distributions.Uniform):  # it raises outside its interval
        lower, upper = lower.maximum(prior[0].low.to(lower)), upper.minimum(prior[0].high.to(upper))

    if lower.isfinite().all() and upper.isfinite().all():
        # A wide interval, such as (1e-4, 1e4), must still let the value come near its lower bound.
        to_value = biject_to(constraints.interval(lower, upper))
        least = lower + _margin(lower)
        return _Block(parameter, constraint, to_value, least, to_value(upper.new_tensor(_LOGIT_LIMIT)))
    if lower.isfinite().all():
        to_value = biject_to(constraints.greater_than(lower))
        return _Block(parameter, constraint, to_value, lower + _margin(lower), to_value(lower.new_tensor(_LOG_LIMIT)))
    if upper.isfinite().all():
        to_value = biject_to(constraints.less_than(upper))
        return _Block(parameter, constraint, to_value, to_value(upper.new_tensor(_LOG_LIMIT)), upper - _margin(upper))
    unit = 1.0 if isinstance(module, gpytorch.Module) else _WEIGHT_UNIT
    unit = target_spread if isinstance(module, gpytorch.means.Mean) else unit
    return _Block(parameter, constraint, AffineTransform(0.0, unit), lower, upper)


def _in_cycles(block: _Block, kernel: torch.nn.Module, model: ExactGP) -> _Block:
    """Return a period's block in units that shift the phase by about a radian over the data.

    The likelihood has an optimum for each whole cycle that is gained or lost, and a longer step would jump among them.
    """
    x, columns = model.train_inputs[0].double(), getattr(kernel, "active_dims", None)
    x = x if columns is None or columns.max() >= x.shape[-1] else x[..., columns]
    period = block.to_value(block.part().view(block.parameter.shape).to(x.device))
    radians = 2 * math.pi * float(x.std(-2, correction=0).max() / period.min())
    return replace(block, to_value=ComposeTransform([AffineTransform(0.0, 1 / max(radians, 1.0)), block.to_value]))


def _margin(bound: Tensor) -> Tensor:
    """Return how near a value may come to a bound: float32 still tells them apart, and the value can leave again."""
    return (1e-3 * bound.abs()).clamp_min(1e-12)
