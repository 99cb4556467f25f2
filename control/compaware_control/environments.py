"""A Gymnasium environment whose actions pass through an `OnlineSafetyFilter`. It needs the extra `gymnasium`."""

import math
import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from compaware_control.online import OnlineSafetyFilter

try:
    import gymnasium
except ImportError as error:
    raise ImportError("SafetyWrapper needs Gymnasium: pip install 'gpytorch-compaware[gymnasium]'.") from error


class SafetyWrapper(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """An environment that replaces each action by the nearest safe one, and learns from what follows.

    The filter keeps what it has learned from one episode to the next. But Gymnasium promises that a seed repeats an
    episode, so a reset with the same seed as the last puts the filter back as it was then.

    After a step, `info["safety"]` holds the applied `action`, whether the filter `intervened`, whether the barriers
    were `held`, its `verdict` in words, and each certificate's `value`, `margin` and `bound`, as in a `FilterStep`.

    Args:
        env: With a `Box` of actions, which are the inputs of the filter's model.
        guard: The filter. Its period should be the environment's time step, and its limits those of the actions.
        state: From an observation to the model's state. None takes the observation itself.
        keep_learning: Keep what was learned when a seed is repeated, too. `check_env` then fails.

    Raises:
        TypeError: If the actions are not a `Box`, or the guard is no `OnlineSafetyFilter`.

    Warns:
        UserWarning: If the filter's period is not the environment's `dt`.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        guard: OnlineSafetyFilter,
        state: Callable[[Any], ArrayLike] | None = None,
        keep_learning: bool = False,
    ) -> None:
        if not isinstance(env.action_space, gymnasium.spaces.Box):
            raise TypeError(f"The actions must be continuous, in a Box; got {env.action_space}.")
        if not isinstance(guard, OnlineSafetyFilter):
            raise TypeError(f"guard must be an OnlineSafetyFilter, got {type(guard).__name__}.")
        step = getattr(env.unwrapped, "dt", None)
        if isinstance(step, float) and not math.isclose(step, guard.period, rel_tol=1e-3):
            warnings.warn(f"The filter's period is {guard.period} s, but the environment's dt is {step}.", stacklevel=2)
        gymnasium.utils.RecordConstructorArgs.__init__(self, guard=guard, state=state, keep_learning=keep_learning)
        gymnasium.Wrapper.__init__(self, env)
        self.guard, self._read, self._box = guard, state, env.action_space
        self._repeats = not keep_learning
        self._seeded: dict[int, dict[str, Any]] = {}  # the last seed, and the filter's state at it
        self._state: np.ndarray | None = None
        self._steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Return the first observation and the `info` of a new episode, whose time starts at zero.

        Args:
            seed: As for any environment.
            options: Likewise.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self.guard.interrupt()
        if seed is not None and self._repeats:  # loading rounds, so the first episode is loaded as its repeats are
            self._seeded = {seed: self._seeded.get(seed) or self.guard.state_dict()}
            self.guard.load_state_dict(self._seeded[seed])
        self._observe(observation)
        self._steps = 0
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Return what the environment does with the safe action nearest to this one.

        Args:
            action: What the policy asks for.
        """
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        box, guard = self._box, self.guard
        safe = guard(self._state, np.ravel(action), self._steps * guard.period)
        applied = np.clip(safe.reshape(box.shape), box.low, box.high).astype(box.dtype)
        guard.applied(applied.ravel())
        last = guard.last
        assert last is not None
        # The filter counted on an input that the environment does not take. A thousandth allows for float16.
        clipped = not np.allclose(applied.ravel(), safe, rtol=1e-3, atol=0)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._observe(observation)
        self._steps += 1
        safety = {
            "action": applied.copy(),
            "intervened": last.intervened or clipped,
            "held": last.held and not clipped,
            "verdict": "infeasible" if clipped and last.held else last.verdict.value,
            **{name: getattr(last, name) for name in ("value", "margin", "bound")},
        }
        return observation, reward, terminated, truncated, info | {"safety": safety}

    def _observe(self, observation: Any) -> None:
        self._state = np.array(observation if self._read is None else self._read(observation), float).ravel()
