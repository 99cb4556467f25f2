"""What a proof requires of the model. Each requirement is checked, and each that is not met becomes a caveat."""

import inspect
from collections.abc import Iterator

import torch
from torch import Tensor

from compaware_control.bounds import RKHSBound
from compaware_control.dynamics import Dynamics, LearnedDynamics
from compaware_control.enclosure import is_opaque
from compaware_control.system import ControlAffineSystem
from gpytorch_compaware import Belief, Posterior

_BELIEF_ERROR = 1e-7  # float32's rounding, so that a solve in that precision does not pass


def model_caveats(dynamics: Dynamics) -> Iterator[str]:
    """Yield a sentence for each reason why the error bound of some dynamics is not a theorem.

    Args:
        dynamics: Learned dynamics, or a system that is taken as exact. For the latter, only its precision and its
            methods are checked.
    """
    nominal = dynamics.nominal
    if nominal.dtype != torch.float64:
        yield f"It was computed in {nominal.dtype}; a proof needs torch.float64."
    yield from override_caveats(nominal, ControlAffineSystem)
    if dynamics is nominal:
        return
    yield from override_caveats(dynamics, LearnedDynamics)
    if not isinstance(dynamics, LearnedDynamics):
        return
    if _has_changed(nominal, dynamics.baseline):
        yield "The nominal model has changed since its errors were learned. Condition the prior again."
    if isinstance(dynamics.bound, RKHSBound):
        yield from override_caveats(dynamics.bound, RKHSBound)
    else:
        yield f"A {dynamics.bound_kind} beta does not bound the error; an RKHSBound does."
    if dynamics.sigma not in ("combined", "split"):
        yield f"The {dynamics.sigma} sigma leaves out the error of stopping early."
    if is_opaque(dynamics.posterior.kernel):
        yield "The kernel is not built from RBF, Matérn, linear and constant parts, so its variation was sampled."
    if nominal.dtype == torch.float64 and not _is_accurate(dynamics.posterior):
        yield (
            "The belief is not accurate to float64: its solve was ill-conditioned, done in lower precision, or done "
            "on other data."
        )


def override_caveats(value: object, kind: type) -> Iterator[str]:
    """Yield a caveat if a subclass or an attribute has replaced a method."""
    names = {
        name
        for base in kind.__mro__
        if base.__module__.startswith("compaware_control")
        for name, member in vars(base).items()
        if not name.startswith("__") and (inspect.isfunction(member) or isinstance(member, property))
    }
    replaced = [
        name
        for name in sorted(names | ({"__call__"} & set(dir(kind))))
        if inspect.getattr_static(value, name, None) is not inspect.getattr_static(kind, name)
    ]
    if replaced:
        yield f"This {type(value).__name__} has its own {', '.join(replaced)}; a proof covers only {kind.__name__}'s."


def _has_changed(nominal: ControlAffineSystem, baseline: Tensor | None) -> bool:
    if baseline is None or baseline.dtype != nominal.dtype:  # another precision has a caveat of its own
        return False
    baseline = baseline.to(nominal.device)
    rounding = 1e-12 * float(baseline[:, nominal.state_dim :].nan_to_num(0.0, 0.0, 0.0).abs().max())
    return not nominal.fingerprint(baseline[:, : nominal.state_dim]).allclose(baseline, 0, rounding, equal_nan=True)


def _is_accurate(posterior: Posterior) -> bool:
    """Return whether DᵀK̂D is a projection, and the weights are DDᵀy. The error bound needs both."""
    belief = posterior.belief
    expected = Belief.from_root(belief.root, posterior.targets.to(belief.root))
    close = (belief.weights - expected.weights).norm(dim=-1) <= _BELIEF_ERROR * expected.weights.norm(dim=-1)
    if not (close & ((belief.data_fit - expected.data_fit).abs() <= _BELIEF_ERROR * expected.data_fit)).all():
        return False
    root = belief.root
    if not root.numel():
        return True
    gram = root.mT @ (posterior.kernel.matmul(posterior.inputs, root) + posterior.noise[..., None, None] * root)
    return bool((gram @ gram - gram).abs().max() <= _BELIEF_ERROR)
