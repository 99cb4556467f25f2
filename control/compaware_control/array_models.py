"""Dynamics that are computed on NumPy arrays, one state at a time: by a user's function, or by MuJoCo."""

import copy
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array
from compaware_control.differences import ArrayFunction


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """A function from one state to (f, g), with the shapes checked.

    Attributes:
        function: The user's. It gets a copy of the state, and may return views of memory that it reuses.
        state_dim: n.
        input_dim: m.
        jacobian: From one state to the `n × n` Jacobian of f, or None.
    """

    function: Callable[[Array], tuple[ArrayLike, ArrayLike]]
    state_dim: int
    input_dim: int
    jacobian: Callable[[Array], ArrayLike] | None = None

    def __call__(self, state: Array) -> Array:
        """Return [f g], `n × (1 + m)`."""
        n, m, found = self.state_dim, self.input_dim, self.function(state.copy())
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ValueError(f"The function must return a pair (f, g), got {type(found).__name__}.")
        drift, matrix = np.asarray(found[0]), np.asarray(found[1])
        if drift.shape not in ((n,), (n, 1)) or (matrix.shape != (n, m) and (m, matrix.shape) != (1, (n,))):
            raise ValueError(f"f and g must have shapes {(n,)} and {(n, m)}, got {drift.shape} and {matrix.shape}.")
        both = np.empty((n, 1 + m))
        both[:, 0], both[:, 1:] = drift.ravel(), matrix.reshape(n, m)
        return both

    def drift(self, state: Array) -> Array:
        """Return f, `n`."""
        return self(state)[:, 0]

    def flat_input_matrix(self, state: Array) -> Array:
        """Return g, row after row."""
        return self(state)[:, 1:].ravel()

    def drift_jacobian(self, state: Array) -> Array:
        """Return what the given Jacobian does, `n × n`."""
        assert self.jacobian is not None
        found = np.array(self.jacobian(state.copy()), float)
        if found.shape != (self.state_dim,) * 2:
            raise ValueError(f"The jacobian of f must have shape {(self.state_dim,) * 2}, got {found.shape}.")
        return found


@dataclass(frozen=True, eq=False)
class ModelPart:
    """f or g of an `ArrayModel`, as a function of a batch of torch states. `shape` is that of one state's result."""

    model: ArrayModel
    function: ArrayFunction
    shape: tuple[int, ...]

    def __call__(self, states: Tensor) -> Tensor:
        """Return `points × shape` for `points × n` states."""
        return self.function(states).view(len(states), *self.shape)


class MujocoDynamics:
    """The function from a state [qpos, qvel] to (f, g) for a copy of a MuJoCo model, which moves free of constraints.

    Raises:
        TypeError: If the model is not an `MjModel`.
        ValueError: If it has no joints, ball or free joints, or actuators that have a state of their own.
    """

    def __init__(self, model: Any) -> None:
        import mujoco  # only users of MuJoCo should pay for loading it

        if not isinstance(model, mujoco.MjModel):
            raise TypeError(
                f"model must be a mujoco.MjModel, got {type(model).__name__}. For a file, use MjModel.from_xml_path."
            )
        if model.nq != model.nv or not model.nv:
            raise ValueError("The model must have hinge or slide joints, and no ball or free joints.")
        if model.na:
            raise ValueError("The model's actuators have activation dynamics, so its state is more than [qpos, qvel].")
        if np.any(model.eq_active0):
            warnings.warn("The model's equality constraints are left out of its nominal dynamics.", stacklevel=3)
        self._model = model = copy.copy(model)
        # Saturation would make the dynamics other than affine in the input. It belongs in a controller's limits.
        off = mujoco.mjtDisableBit
        model.opt.disableflags |= sum(map(int, (off.mjDSBL_CONSTRAINT, off.mjDSBL_SENSOR, off.mjDSBL_CLAMPCTRL)))
        for limited in (
            model.actuator_forcelimited,
            model.jnt_actfrclimited,
            getattr(model, "tendon_actfrclimited", []),
        ):
            limited[:] = [False] * len(limited)
        self.state_dim, self.input_dim = 2 * model.nv, model.nu or model.nv
        self._identity = np.eye(model.nv)
        self._data: dict[int, Any] = {}  # one for each thread

    def __call__(self, state: Array) -> tuple[Array, Array]:
        """Return f, `n`, and g, `n × m`."""
        import mujoco

        model, joints, thread = self._model, self._model.nv, threading.get_ident()
        data = self._data.get(thread) or self._data.setdefault(thread, mujoco.MjData(model))
        data.qpos, data.qvel = state[:joints], state[joints:]
        mujoco.mj_forward(model, data)
        drift = np.concatenate([state[joints:], data.qacc_smooth])
        if model.nu:  # the force of each actuator alone, less what a servo gives without any input
            forces, controls, force = np.empty((model.nu, joints)), data.ctrl, data.qfrc_actuator
            idle = force.copy()
            for actuator in range(model.nu):
                controls[actuator] = 1.0
                mujoco.mj_fwdActuation(model, data)
                forces[actuator], controls[actuator] = force, 0.0
            forces -= idle
        else:
            forces = self._identity
        accelerations, matrix = np.empty(forces.shape), np.zeros((self.state_dim, self.input_dim))
        mujoco.mj_solveM(model, data, accelerations, forces)
        matrix[joints:] = accelerations.T
        return drift, matrix

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_data": {}}
