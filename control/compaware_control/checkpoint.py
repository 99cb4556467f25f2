"""Learned dynamics as plain tensors and numbers, which load without unpickling any object.

Code is not stored: the nominal model and the structure of the kernel come from the dynamics being restored into.
"""

from dataclasses import asdict, replace
from typing import Any, get_args

from compaware_control.bounds import ErrorBound
from compaware_control.dynamics import Dynamics, LearnedDynamics
from gpytorch_compaware import Belief, Posterior
from gpytorch_compaware.kernels.description import describe, nodes, rebuild

FORMAT_VERSION = 1
_BOUNDS = {bound.kind: bound for bound in get_args(ErrorBound)}


def dynamics_state(dynamics: Dynamics) -> dict[str, Any]:
    """Return everything that some dynamics have learned, as a dictionary of tensors and plain values.

    Args:
        dynamics: For learned dynamics the result holds the kernel's hyperparameters, the data, the belief, the bound
            and `sigma`. For a closed-form system it holds only the version of the format, and no outputs.
    """
    state: dict[str, Any] = {"format_version": FORMAT_VERSION, "outputs": list(dynamics.outputs)}
    if isinstance(dynamics, LearnedDynamics):
        posterior = dynamics.posterior
        state["kernel"], state["belief"] = describe(posterior.kernel), dict(vars(posterior.belief))
        state["data"] = {"inputs": posterior.inputs, "targets": posterior.targets, "noise": posterior.noise}
        state |= {"bound": asdict(dynamics.bound), "bound_kind": dynamics.bound_kind, "sigma": dynamics.sigma}
    return state


def restore_dynamics(dynamics: Dynamics, state: dict[str, Any]) -> Dynamics:
    """Return dynamics with what a state holds.

    Args:
        dynamics: They supply the nominal model and the structure of the kernel.
        state: What `dynamics_state` returned.

    Raises:
        ValueError: If the state is of another format, or from another model.
    """
    if state["format_version"] != FORMAT_VERSION:
        raise ValueError(f"The checkpoint has format {state['format_version']}; this version reads {FORMAT_VERSION}.")
    if state["outputs"] != list(dynamics.outputs):
        raise ValueError(f"The checkpoint learned outputs {state['outputs']}, not {list(dynamics.outputs)}.")
    if not isinstance(dynamics, LearnedDynamics):
        return dynamics
    kernel = rebuild(state["kernel"], dynamics.posterior.kernel)
    if list(map(type, nodes(kernel))) != list(map(type, nodes(dynamics.posterior.kernel))):
        raise ValueError("The checkpoint was made with a kernel of another structure.")
    posterior = Posterior(kernel, belief=Belief(**state["belief"]), **state["data"])
    bound = _BOUNDS[state["bound_kind"]](**state["bound"])
    restored = replace(dynamics, posterior=posterior, bound=bound, sigma=state["sigma"], baseline=None)
    return restored.to(dynamics.nominal.device, dynamics.nominal.dtype)
