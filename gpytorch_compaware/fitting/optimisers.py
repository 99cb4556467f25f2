"""Two optimisers that stop by themselves: L-BFGS for an exact loss, and Adam for a noisy one."""

import math
import sys
import time
from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import Bounds, minimize
from torch import Tensor

from gpytorch_compaware.fitting.parameters import ParameterVector
from gpytorch_compaware.utils.devices import Deadline

Loss = Callable[[], Tensor]

_ROUND = 25
"""The steps of Adam between two looks at its progress."""

_FAST_RATE, _SLOW_RATE = 0.15, 0.06
"""Steps in the logarithms: a round can move a scale 40-fold in the fast stage, and 4-fold in the slow one."""


_FAR, _GAIN = 0.15, 0.004
"""The gains in log density for each observation, over a round, at which the fast and the slow stage end."""

_SLOW_ROUNDS = 4
"""The fewest rounds of the slow stage. Averaging over them is what takes the minibatches' noise out of the result."""

_SHORT_MEMORY = 15
"""The steps that the fast stage remembers: fewer than a round, so that the last round's gradients are forgotten."""


_SAMPLING_ERROR = 0.05
"""A later average has seen far more points than the sample that judges it, so it wins unless it is this much worse."""


class Stop(Exception):
    """The time or the steps are used up. Its argument names which."""


class Search:
    """Evaluates losses at vectors of parameters, keeps the best, and watches the limits.

    Args:
        parameters: Maps vectors to the model.
        loss: The loss by which vectors are compared.
        deadline: No evaluation is begun after it, but for the first.
        max_steps: The most gradients.
        progress: Whether to keep a line on the terminal up to date.
    """

    def __init__(
        self,
        parameters: ParameterVector,
        loss: Loss,
        deadline: Deadline,
        max_steps: int,
        progress: bool,
    ) -> None:
        self.parameters, self.loss, self.deadline, self.max_steps = parameters, loss, deadline, max_steps
        self.best: Tensor | None = None  # None stands for the values that the model came with
        self.steps, self._progress, self._start = 0, progress, time.perf_counter()
        with torch.no_grad():
            self.least = self.initial = _finite(loss)[0]

    def score(self, vector: Tensor, slack: float = 0.0) -> None:
        """Evaluate the loss at a vector, without gradients, and keep the vector if it is the best.

        Args:
            vector: It is written to the model. It is kept only if it improves on the initial values.
            slack: By how much its loss may exceed the best so far, and still replace that.
        """
        self.parameters.write(vector)
        with torch.no_grad():
            self._note(vector, _finite(self.loss)[0], slack)

    def slope(self, vector: Tensor, estimate: Loss | None = None) -> tuple[float, Tensor | None]:
        """Take one step of the budget: evaluate a loss and its gradient at a vector.

        Args:
            vector: It is written to the model.
            estimate: A noisy loss to use in place of `loss`. With one, the vector cannot become the best.

        Returns:
            The value, which is infinite where it cannot be computed, and the gradient, or None if that is not finite.

        Raises:
            Stop: If the time or the steps are used up.
        """
        self.check()
        self.steps += 1
        self.parameters.write(vector)
        value, loss = _finite(estimate or self.loss)
        gradient = None if loss is None else self.parameters.gradient(loss, vector)
        if estimate is None:
            self._note(vector, value)
        return value, gradient if gradient is not None and gradient.isfinite().all() else None

    def check(self) -> None:
        """Raise `Stop` if a limit is met."""
        if self.deadline.expired():
            raise Stop("time_budget")
        if self.steps >= self.max_steps:
            raise Stop("max_steps")

    def switch(self, loss: Loss, start: Tensor) -> None:
        """Compare vectors by another loss of the same scale from now on, and evaluate it at the best so far.

        Args:
            loss: The new loss.
            start: Stands in for the best vector if there is none yet.
        """
        self.loss = loss
        self.parameters.write(start if self.best is None else self.best)
        with torch.no_grad():
            self.least = _finite(loss)[0]

    def restart(self, loss: Loss, start: Tensor) -> None:
        """Compare vectors by a loss of another scale from now on, and judge the initial and the best one again.

        Args:
            loss: The new loss.
            start: The vector that the model came with.
        """
        best, self.best = self.best, None
        self.switch(loss, start)
        self.initial = self.least
        if best is not None:
            self.score(best)

    def show(self, end: str = "") -> None:
        """Write the step, the loss and the time over the last line of standard error, if progress is shown.

        Args:
            end: What follows the line: a newline for the last call.
        """
        if self._progress:
            seconds = time.perf_counter() - self._start
            print(f"\rfit: step {self.steps:4}, loss {self.least:9.4f}, {seconds:.1f} s", end=end, file=sys.stderr)
            sys.stderr.flush()

    def _note(self, vector: Tensor, value: float, slack: float = 0.0) -> None:
        if value < min(self.least + slack, self.initial):
            self.best, self.least = vector.clone(), value
        self.show()


def _finite(loss: Loss) -> tuple[float, Tensor | None]:
    try:
        value = loss()
    except (NanError, NotPSDError):
        return math.inf, None
    return (value.item(), value) if value.isfinite() else (math.inf, None)


def lbfgs(search: Search, start: Tensor) -> None:
    """Minimise a deterministic loss by L-BFGS-B, until a step gains next to nothing.

    Args:
        search: Holds the loss and the bounds, and receives the result as its `best`.
        start: The vector to start from.

    Raises:
        Stop: If the time or the steps are used up first.
    """

    def objective(point: Any) -> tuple[float, Any]:
        value, gradient = search.slope(torch.from_numpy(point))
        # The line search backs away from a high value, and gives up at an infinite one.
        return (search.least + 10.0, 0 * point) if gradient is None else (value, gradient.numpy())

    bounds = Bounds(search.parameters.lower.numpy(), search.parameters.upper.numpy())
    minimize(objective, start.numpy(), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "maxcor": 20})


def adam(
    search: Search, start: Tensor, estimate: Loss, refreshed: Callable[[], Loss] | None, widen: Callable[[], bool]
) -> None:
    """Go down a noisy estimate of the loss by Adam (Kingma and Ba, 2015), in a fast stage and a slow one.

    In the fast stage gradients shrink by orders of magnitude, so old ones are soon forgotten. That clips the rare large
    ones, such as those of repeated inputs with different targets, and would end in too little noise. So the slow stage
    forgets none, and returns the average of its vectors. The update is written out because torch's optimisers import
    its compiler, which would take a second of the budget.

    Args:
        search: Holds the loss that judges each round.
        start: The vector that the model came with. The search may hold a better one.
        estimate: Gives the loss of a new minibatch.
        refreshed: Gives the loss to judge the next round by, if that depends on the present parameters.
        widen: Is called after the fast stage. If it returns true, both losses have changed and that stage is redone.
    """

    def gain_of_round(state: _Adam) -> float:
        search.check()
        if refreshed is not None:
            search.parameters.write(state.average)
            search.switch(refreshed(), start)
        before, steps = search.least, search.steps
        try:
            for _ in range(_ROUND):
                state.step(search.slope(state.vector, estimate)[1], start if search.best is None else search.best)
        finally:
            if search.steps > steps:
                search.score(state.average, slack=0.0 if refreshed is None else _SAMPLING_ERROR)
        return before - search.least

    def fast_stage() -> None:
        state = _Adam(start if search.best is None else search.best, search.parameters, _FAST_RATE, _SHORT_MEMORY)
        # Two rounds are kept back, so that a small `max_steps` still ends on an average of the slow stage.
        while gain_of_round(state) > _FAR and search.max_steps - search.steps > 2 * _ROUND:
            pass

    fast_stage()
    search.check()
    if refreshed is not None and widen():
        search.restart(refreshed(), start)
        fast_stage()
    state = _Adam(start if search.best is None else search.best, search.parameters, _SLOW_RATE, math.inf)
    for done in count(1):
        if not gain_of_round(state) > _GAIN and done >= _SLOW_ROUNDS:
            return


class _Adam:
    """The state of Adam, whose mean square gradient and `average` vector remember about `memory` steps."""

    def __init__(self, start: Tensor, parameters: ParameterVector, rate: float, memory: float) -> None:
        self.vector, self.average = start, start
        self._parameters, self._rate, self._memory = parameters, rate, memory
        self._momentum, self._power, self._steps = torch.zeros_like(start), torch.zeros_like(start), 0.0

    def step(self, gradient: Tensor | None, refuge: Tensor) -> None:
        """Move against a gradient. Without one, go back to a vector that is known to be sound, and slow down."""
        if gradient is None:
            self.vector, self.average, self._rate = refuge, refuge, self._rate / 2
            return
        self._steps = min(self._steps + 1, self._memory)
        self._momentum = self._momentum.lerp(gradient, 0.2)
        self._power = self._power.lerp(gradient.square(), 1 / self._steps)
        moved = self.vector - self._rate * self._momentum / (self._power.sqrt() + 1e-8)
        self.vector = moved.clamp(self._parameters.lower, self._parameters.upper)
        self.average = self.average.lerp(self.vector, 3 / (self._steps + 2))  # the late steps count most
