"""A control-affine system ẋ = f(x) + g(x) u, with n states and m inputs, and measurements of one."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from compaware_control.functions import StateFunction, probe_states, require_function
from compaware_control.prediction import AffinePrediction
from gpytorch_compaware.checks import require_finite


@dataclass(frozen=True)
class ControlAffineSystem:
    """Dynamics given in closed form: a nominal model, or the truth in a simulation.

    Wherever learned dynamics are accepted, so is one of these, and it is then taken to be exact.

    Attributes:
        drift: f, from `points × n` states to `points × n`.
        input_matrix: g, from `points × n` states to `points × n × m`.
        state_dim: n.
        input_dim: m.
        dtype: The precision that the functions, and all that is built on them, work in. By default torch's.
        device: Where they work.
    """

    drift: StateFunction
    input_matrix: StateFunction
    state_dim: int
    input_dim: int
    _: KW_ONLY
    dtype: torch.dtype = field(default_factory=torch.get_default_dtype)
    device: torch.device | str = "cpu"
    outputs: ClassVar[tuple[int, ...]] = ()
    bound_kind: ClassVar[None] = None
    sigma: ClassVar[None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "device", torch.device(self.device))
        if min(self.state_dim, self.input_dim) < 1:
            raise ValueError(f"state_dim and input_dim must be at least 1, got {self.state_dim} and {self.input_dim}.")
        require_function("drift", self.drift, self.probes(), (self.state_dim,))
        require_function("input_matrix", self.input_matrix, self.probes(), (self.state_dim, self.input_dim))

    def __call__(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Return ẋ, `points × n`, for `points × n` states and `points × m` inputs."""
        return self.drift(states) + (self.input_matrix(states) * inputs.unsqueeze(-2)).sum(-1)

    @property
    def nominal(self) -> "ControlAffineSystem":
        """The part that is not learned, which is all of it."""
        return self

    @property
    def beta(self) -> Tensor:
        """`n` zeros."""
        return torch.zeros(self.state_dim, device=self.device, dtype=self.dtype)

    def predict(self, states: Tensor) -> AffinePrediction:
        """Return ẋ at `points × n` states as an affine function of the input, with no uncertainty."""
        mean = torch.cat([self.drift(states).unsqueeze(-1), self.input_matrix(states)], -1)
        return AffinePrediction(mean, mean.new_zeros(*mean.shape[:-1], 0, 1, mean.shape[-1]))

    def probes(self) -> Tensor:
        """Return a few states on which to check a function."""
        return probe_states(self.state_dim, self.device, self.dtype)

    @torch.no_grad()
    def fingerprint(self) -> Tensor:
        """Return the `points × n × (1 + m)` values of f and g at the probes, by which a later change shows."""
        return self.predict(self.probes()).mean

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "ControlAffineSystem":
        """Return the system on another device or in another precision, which its functions must follow."""
        return replace(self, device=device, dtype=dtype)


@dataclass(frozen=True, eq=False)
class Samples:
    """Measurements of a system.

    Attributes:
        states: `count × n`.
        inputs: `count × m`.
        derivatives: `count × n`, the measured ẋ.
    """

    states: Tensor
    inputs: Tensor
    derivatives: Tensor

    def __post_init__(self) -> None:
        for name, tensor in vars(self).items():
            if not isinstance(tensor, Tensor):
                raise TypeError(f"{name} must be a torch.Tensor, got {type(tensor).__name__}.")
        states, inputs, derivatives = (tuple(tensor.shape) for tensor in vars(self).values())
        if not (len(states) == len(inputs) == 2 and states == derivatives and states[0] == inputs[0]):
            raise ValueError(
                "states, inputs and derivatives must be count × n, count × m and count × n; "
                f"got {states}, {inputs} and {derivatives}."
            )
        require_finite(**vars(self))

    @classmethod
    def none(cls, system: ControlAffineSystem) -> "Samples":
        """Return no samples, in the shapes of a system's."""
        states = system.probes()[:0]
        return cls(states, states.new_zeros(0, system.input_dim), states)

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: "Samples") -> "Samples":
        return Samples(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))


def simulate(
    system: Callable[[Tensor, Tensor], Tensor],
    policy: StateFunction,
    states: Tensor,
    *,
    step: float,
    steps: int,
    hold: bool = True,
) -> Tensor:
    """Return the `(1 + steps) × points × n` trajectories from `points × n` states, by fourth-order Runge-Kutta.

    Args:
        system: A `ControlAffineSystem`, or any function from states and inputs to ẋ.
        policy: Maps `points × n` states to `points × m` inputs.
        states: Where to start.
        step: The time step.
        steps: How many to take.
        hold: Keep each input for a whole step, as a digital controller does. Otherwise feedback is continuous.
    """
    trajectory = [states]
    for _ in range(steps):
        start = trajectory[-1]
        inputs = policy(start)
        if not isinstance(inputs, Tensor):
            raise TypeError(
                f"policy must return a torch.Tensor, got {type(inputs).__name__}. "
                "For a controller, pass `lambda x: controller(x).input`."
            )
        slopes = [system(start, inputs)]
        for fraction in (0.5, 0.5, 1.0):
            ahead = start + fraction * step * slopes[-1]
            slopes.append(system(ahead, inputs if hold else policy(ahead)))
        trajectory.append(start + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]))
    return torch.stack(trajectory)
