"""What a barrier may depend on besides the state: the time, and parameters that are given at each call."""

from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Context:
    """The time and the parameters at each of some points.

    Attributes:
        time: `points`, in s.
        parameters: `points × ...`.
        parameter_rates: Likewise, their rates of change, which are taken to be constant.
    """

    time: Tensor
    parameters: Tensor
    parameter_rates: Tensor

    def after(self, elapsed: Tensor) -> "Context":
        """Return the context some time later, with the parameters extrapolated at their constant rates.

        Args:
            elapsed: `points`, how much later, in s. The result is differentiable in it.
        """
        spread = elapsed.reshape(len(elapsed), *[1] * (self.parameters.ndim - 1))
        return Context(self.time + elapsed, self.parameters + spread * self.parameter_rates, self.parameter_rates)

    def take(self, points: Tensor) -> "Context":
        """Return a copy of the context at some of its points."""
        return Context(*(part.index_select(0, points) for part in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Needs:
    """Which parts of a context some certificates read.

    Attributes:
        time: Whether any reads the time.
        parameters: An example of the parameters, or None if none reads any.
    """

    time: bool = False
    parameters: Tensor | None = None

    def __bool__(self) -> bool:
        return self.time or self.parameters is not None

    def __or__(self, other: "Needs") -> "Needs":
        if self.parameters is not None and other.parameters is not None and self.shape != other.shape:
            raise ValueError(
                f"All barriers of a controller receive the same parameters, but one expects shape {self.shape} and "
                f"another {other.shape}. Give them one shape, and let each pick its own entries."
            )
        return Needs(self.time or other.time, other.parameters if self.parameters is None else self.parameters)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the parameters at one point."""
        return (0,) if self.parameters is None else tuple(self.parameters.shape)

    def require(self, time: object, parameters: object, parameter_rates: object) -> None:
        """Check that a controller's call gives what its barriers read. Only whether each argument is None matters.

        Args:
            time: The call's `time=`. It may be given even if no barrier reads it.
            parameters: The call's `parameters=`.
            parameter_rates: The call's `parameter_rates=`, which is never required.

        Raises:
            ValueError: If the call leaves out what is needed, or gives parameters or rates that nothing reads.
        """
        if self.time and time is None:
            raise ValueError("A barrier is time-varying, so the call needs `time=`.")
        if self.parameters is not None and parameters is None:
            raise ValueError(f"A barrier has parameters, so the call needs `parameters=`, of shape {self.shape}.")
        if self.parameters is None and (parameters is not None or parameter_rates is not None):
            raise ValueError("The call gives parameters, but no barrier was built with `parameters=`.")

    def context(
        self,
        states: Tensor,
        time: ArrayLike | None,
        parameters: ArrayLike | None,
        parameter_rates: ArrayLike | None = None,
    ) -> Context | None:
        """Return a call's context with the batch flattened, or None if nothing reads one.

        Args:
            states: `... × n`, which set the batch, the device and the dtype.
            time: One, or `...`.
            parameters: Of the example's shape, with or without the leading axes `...`.
            parameter_rates: Likewise. None is zero.

        Raises:
            ValueError: If something is missing, or has another shape.
        """
        self.require(time, parameters, parameter_rates)
        if not self:
            return None
        return Context(
            _for_each_state("time", time, (), states),
            _for_each_state("parameters", parameters, self.shape, states),
            _for_each_state("parameter_rates", parameter_rates, self.shape, states),
        )

    def arguments(self, context: Context | None) -> list[Tensor]:
        """Return what a function with these needs takes after the states."""
        if context is None:
            return []
        return [context.time] * self.time + [context.parameters] * (self.parameters is not None)

    def example(self, states: Tensor) -> Context | None:
        """Return a context with which to try functions, at time zero and with the example parameters.

        Returns:
            The context, or None if nothing reads one.
        """
        return self.context(states, 0.0, self.parameters)

    def varied(self, states: Tensor) -> Context | None:
        """Return an `example` in which the time and each parameter differ from one point to the next, by up to 1."""
        if (context := self.example(states)) is None:
            return None
        index = torch.arange(context.parameters.numel() + len(states), device=states.device)
        shifts = index.square().to(states.dtype).sin()
        parameters = context.parameters + shifts[len(states) :].view(context.parameters.shape)
        return Context(context.time + shifts[: len(states)].abs(), parameters, context.parameter_rates)


def _for_each_state(name: str, value: ArrayLike | None, shape: tuple[int, ...], states: Tensor) -> Tensor:
    batch = states.shape[:-1]
    tensor = (
        states.new_zeros(shape) if value is None else torch.as_tensor(value, dtype=states.dtype, device=states.device)
    )
    if tensor.shape not in (shape, (*batch, *shape)):
        raise ValueError(f"{name} must have shape {shape} or {(*batch, *shape)}, got {tuple(tensor.shape)}.")
    return tensor.expand((*batch, *shape)).reshape(batch.numel(), *shape)
