"""A control-affine system ẋ = f(x) + g(x) u, with n states and m inputs, and measurements of one."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.array_models import ArrayModel, ModelPart, MujocoDynamics
from compaware_control.arrays import Array, as_array, as_tensor
from compaware_control.differences import STEP, ArrayFunction, OneState, step_for
from compaware_control.functions import StateFunction, probe_states, require_function
from compaware_control.identification.trajectory import differentiate
from compaware_control.prediction import AffinePrediction
from gpytorch_compaware.utils.checks import require_finite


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

    Raises:
        ValueError: If a function fails on a few small states, gives another shape or dtype, or mixes the rows.

    Examples:
        >>> integrator = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
        >>> integrator(torch.zeros(1, 1), torch.ones(1, 1)).tolist()
        [[1.0]]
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

    @classmethod
    def from_numpy(
        cls,
        function: Callable[[Array], tuple[ArrayLike, ArrayLike]],
        state_dim: int,
        input_dim: int,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        *,
        step: float = STEP,
    ) -> "ControlAffineSystem":
        """Return a system in float64 whose function takes one state as an array. What rests on it is never a proof.

        Args:
            function: From a state of `n` to the pair (f, g), of `n` and `n × m`.
            state_dim: n.
            input_dim: m.
            jacobian: From a state to the `n × n` derivatives of f, which barriers of relative degree 2 need. It is
                compared with finite differences now. None uses those.
            step: That of the differences, in the units of the state.

        Raises:
            ValueError: If the function fails on a few small states or gives other shapes, or the Jacobian is wrong.

        Examples:
            >>> import math
            >>> pendulum = ControlAffineSystem.from_numpy(lambda x: ([x[1], -math.sin(x[0])], [[0], [2]]), 2, 1)
            >>> pendulum([[0.0, 0.5]], [[1.0]]).tolist()
            [[0.5, 2.0]]
        """
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise TypeError(f"function and jacobian must be functions of one state, got {function!r} and {jacobian!r}.")
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, got {step}.")
        model = ArrayModel(function, state_dim, input_dim, jacobian)
        drift = ArrayFunction(model.drift, jacobian and model.drift_jacobian, step)
        matrix = ModelPart(model, ArrayFunction(model.flat_input_matrix, step=step), (state_dim, input_dim))
        system = cls(ModelPart(model, drift, (state_dim,)), matrix, state_dim, input_dim, dtype=torch.float64)
        drift = drift.checked("The function's f", as_array(system.probes()), 1)
        return replace(system, drift=ModelPart(model, drift, (state_dim,)))

    @classmethod
    def from_mujoco(cls, model: Any) -> "ControlAffineSystem":
        """Return the smooth dynamics of a MuJoCo model with hinges and slides, as `from_numpy` would.

        The state is [qpos, qvel]. The inputs are the actuators' controls, or the joint forces if there are none. The
        model is copied. Contacts, joint limits, dry friction and equality constraints are left out, and so is the
        actuators' saturation, which belongs in a controller's `limits`.

        Args:
            model: A `mujoco.MjModel`.

        Raises:
            ValueError: If it has ball or free joints, or actuators with activation dynamics.
        """
        dynamics = MujocoDynamics(model)
        return cls.from_numpy(dynamics, dynamics.state_dim, dynamics.input_dim)

    def __call__(self, states: Tensor | ArrayLike, inputs: Tensor | ArrayLike) -> Tensor:
        """Return ẋ, `points × n`.

        Args:
            states: `points × n`.
            inputs: `points × m`.
        """
        states, inputs = self.tensor("states", states), self.tensor("inputs", inputs)
        return self.drift(states) + (self.input_matrix(states) * inputs.unsqueeze(-2)).sum(-1)

    def tensor(self, name: str, values: Tensor | ArrayLike) -> Tensor:
        """Return an array in the system's dtype and on its device. A tensor is converted only for a model on arrays.

        Args:
            name: What an error calls the values.
            values: A tensor or any array.
        """
        tensor = as_tensor(name, values, self.dtype, self.device)
        return tensor.to(self.dtype) if isinstance(self.drift, ModelPart) else tensor

    @property
    def on_arrays(self) -> ArrayModel | None:
        """The function from one state to [f g] on arrays, if that is what the system was made from."""
        drift, matrix = self.drift, self.input_matrix
        return (
            drift.model
            if isinstance(drift, ModelPart) and isinstance(matrix, ModelPart) and drift.model is matrix.model
            else None
        )

    @cached_property
    def differenced(self) -> "ControlAffineSystem":
        """The same system, with f differentiated by finite differences, for when a part is hidden from autograd."""
        drift = ArrayFunction(OneState(self.drift, self.dtype, torch.device(self.device)), step=step_for(self.dtype))
        return replace(self, drift=drift)

    @property
    def nominal(self) -> "ControlAffineSystem":
        """The part that is not learned, which is all of it."""
        return self

    @property
    def beta(self) -> Tensor:
        """`n` zeros."""
        return torch.zeros(self.state_dim, device=self.device, dtype=self.dtype)

    def predict(self, states: Tensor | ArrayLike) -> AffinePrediction:
        """Return ẋ as an affine function of the input, with no uncertainty.

        Args:
            states: `points × n`.
        """
        states = self.tensor("states", states)
        mean = torch.cat([self.drift(states).unsqueeze(-1), self.input_matrix(states)], -1)
        return AffinePrediction(mean, mean.new_zeros(*mean.shape[:-1], 0, 1, mean.shape[-1]))

    def probes(self) -> Tensor:
        """Return a few small `points × n` states on which to check a function."""
        return probe_states(self.state_dim, self.device, self.dtype)

    @torch.no_grad()
    def fingerprint(self, states: Tensor | ArrayLike) -> Tensor:
        """Return rows that hold a state, then f and g at that state. A later change of the functions shows in them.

        Args:
            states: `points × n`.
        """
        states = self.tensor("states", states)
        return torch.cat([states, self.predict(states.clone()).mean.flatten(1)], 1)

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "ControlAffineSystem":
        """Return the system on another device or in another precision, which its functions must follow.

        Args:
            device: Where to work.
            dtype: In which precision.
        """
        return replace(self, device=device, dtype=dtype)


@dataclass(frozen=True, eq=False)
class Samples:
    """Measurements of a system. `a + b` joins two sets, and `len` counts them.

    Tensors are kept as they are, and any other array becomes one in float64.

    Attributes:
        states: `count × n`.
        inputs: `count × m`.
        derivatives: `count × n`, the measured ẋ.

    Raises:
        TypeError: If one is not an array of numbers.
        ValueError: If the shapes do not agree, or a number is not finite.
    """

    states: Tensor
    inputs: Tensor
    derivatives: Tensor

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            object.__setattr__(self, name, as_tensor(name, values))
        states, inputs, derivatives = (tuple(tensor.shape) for tensor in vars(self).values())
        if not (len(states) == len(inputs) == 2 and states == derivatives and states[0] == inputs[0]):
            raise ValueError(
                "states, inputs and derivatives must be count × n, count × m and count × n; "
                f"got {states}, {inputs} and {derivatives}."
            )
        require_finite(**vars(self))

    @classmethod
    def from_trajectory(
        cls,
        times: Tensor | ArrayLike,
        states: Tensor | ArrayLike,
        inputs: Tensor | ArrayLike,
        *,
        max_gap: float | None = None,
        window: int | None = None,
        delay: float | None = None,
    ) -> "LoggedSamples":
        """Return samples with derivatives taken from a log of states, in which each input is held to the next time.

        Each sample is an average over one or more intervals: of the state, the input and the slope alike. So there are
        fewer samples than rows, and none spans a gap.

        Args:
            times: `rows`, strictly increasing, in s. They need not be evenly spaced.
            states: `rows × n`, measured at those times, with or without noise.
            inputs: `rows × m`, each applied from its time to the next. The last row is not used.
            max_gap: Longer intervals than this, in s, are left out. None leaves out those that are outliers among the
                log's intervals.
            window: How many intervals to average into a sample. None balances the noise that it finds in the states
                against how far they move.
            delay: How long after its time an input begins to act, in s. None seeks it in the log, up to 64 intervals.

        Returns:
            Samples on the device and in the dtype of `states` if that is a tensor of floats, and otherwise in float64.

        Raises:
            ValueError: If the shapes do not agree, the times are out of order, a number is not finite, or there are
                too few rows.

        Warns:
            UserWarning: If a state jumps, as a wrapped angle does, or if gaps take many of the intervals.

        Examples:
            >>> samples = Samples.from_trajectory([0.0, 0.5, 1.0], [[0.0], [1.0], [0.5]], [[2.0], [-1.0], [0.0]])
            >>> samples.states.tolist(), samples.derivatives.tolist()
            ([[0.5], [0.75]], [[2.0], [-1.0]])
        """
        found = differentiate(times, states, inputs, max_gap, window, delay)
        parts = [torch.from_numpy(part) for part in found[:3]]
        if isinstance(states, Tensor) and states.is_floating_point():
            parts = [part.to(states) for part in parts]
        return LoggedSamples(parts[0], parts[1], parts[2], found.noise, found.delay)

    @classmethod
    def none(cls, system: ControlAffineSystem) -> "Samples":
        """Return no samples.

        Args:
            system: Gives the shapes, the dtype and the device.
        """
        states = system.probes()[:0]
        return cls(states, states.new_zeros(0, system.input_dim), states)

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: "Samples") -> "Samples":
        states, inputs, derivatives = map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True))
        logs = [each for each in (self, other) if isinstance(each, LoggedSamples)]
        if not logs:
            return Samples(states, inputs, derivatives)
        noise = sum(len(each) * each.noise for each in logs) / max(len(self) + len(other), 1)
        return LoggedSamples(states, inputs, derivatives, noise, max(each.delay for each in logs))


class LoggedSamples(Samples):
    """Samples from a log, with what it showed. `DynamicsPrior.fit` reads both.

    Attributes:
        noise: `n`, the variance that the noise of the logged states gives a derivative.
        delay: By how many seconds the inputs were moved later. Of joined logs, the longest.
    """

    __slots__ = ("delay", "noise")  # so that `vars` still gives the three tensors alone

    def __init__(
        self, states: Tensor, inputs: Tensor, derivatives: Tensor, noise: ArrayLike = 0.0, delay: float = 0.0
    ) -> None:
        super().__init__(states, inputs, derivatives)
        self.noise, self.delay = as_array(noise), delay


def simulate(
    system: Callable[[Tensor, Tensor], Tensor],
    policy: StateFunction,
    states: Tensor | ArrayLike,
    *,
    step: float,
    steps: int,
    hold: bool = True,
) -> Tensor:
    """Return the `(1 + steps) × points × n` trajectories from `points × n` states, by fourth-order Runge-Kutta.

    Args:
        system: A `ControlAffineSystem`, or any function from states and inputs to ẋ.
        policy: Maps `points × n` states to `points × m` inputs, a tensor or an array.
        states: `points × n`, where to start.
        step: The time step, in s.
        steps: How many to take.
        hold: Keep each input for a whole step, as a digital controller does. Otherwise feedback is continuous.

    Raises:
        TypeError: If the policy does not return an array of numbers.
    """

    def feedback(at: Tensor) -> Tensor:
        name = "What the policy returns (for a controller, pass `lambda x: controller(x).input`)"
        return as_tensor(name, policy(at), at.dtype, at.device)

    trajectory = [
        system.tensor("states", states) if isinstance(system, ControlAffineSystem) else as_tensor("states", states)
    ]
    for _ in range(steps):
        start = trajectory[-1]
        inputs = feedback(start)
        slopes = [system(start, inputs)]
        for fraction in (0.5, 0.5, 1.0):
            ahead = start + fraction * step * slopes[-1]
            slopes.append(system(ahead, inputs if hold else feedback(ahead)))
        trajectory.append(start + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]))
    return torch.stack(trajectory)
