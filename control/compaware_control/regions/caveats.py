"""Every reason why a region may be only an estimate. A region is called a proof when none applies."""

from collections.abc import Iterator

import torch

from compaware_control.dynamics import Dynamics, LearnedDynamics
from compaware_control.enclosure import Encloser, is_opaque
from gpytorch_compaware import Posterior

_ROOT_ERROR = 1e-7


def model_caveats(dynamics: Dynamics) -> Iterator[str]:
    """Yield what keeps the dynamics' error bound from being a theorem."""
    if dynamics.nominal.dtype != torch.float64:
        yield f"It was computed in {dynamics.nominal.dtype}; a proof needs torch.float64."
    if not isinstance(dynamics, LearnedDynamics):
        return
    if dynamics.bound_kind != "rkhs":
        yield f"A {dynamics.bound_kind} beta does not bound the error; an RKHSBound does."
    if dynamics.sigma == "agnostic":
        yield "The agnostic sigma leaves out the error of stopping early."
    if is_opaque(dynamics.posterior.kernel):
        yield "The kernel is not built from RBF, Matérn, linear and constant parts, so its variation was sampled."
    if dynamics.nominal.dtype == torch.float64 and not _root_error(dynamics.posterior) <= _ROOT_ERROR:
        yield "The belief is not accurate to float64: its solve was ill-conditioned, or done in lower precision."


def function_caveats(name: str, encloser: Encloser) -> Iterator[str]:
    """Yield the reason, if there is one, why a function's variation within a cell is sampled and not bounded."""
    if encloser.obstacle is not None:
        yield f"The variation of {name} was sampled, because {encloser.obstacle}."


def _root_error(posterior: Posterior) -> float:
    """Return how far DᵀK̂D is from a projection, which it must be for the variance to be an upper bound."""
    root = posterior.belief.root
    if not root.numel():
        return 0.0
    gram = root.mT @ (posterior.kernel.matmul(posterior.inputs, root) + posterior.noise[..., None, None] * root)
    return float((gram @ gram - gram).abs().max())
