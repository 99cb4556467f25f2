"""A posterior on NumPy arrays, for a loop that cannot afford torch's cost for each call."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled.choice import Array, loaded
from gpytorch_compaware.compiled.program import Program, ProgramSource, program_of

_UNWANTED, _NO_SCRATCH = np.empty((0, 0, 0)), np.empty((0, 0))

MOST_WORK = 2**23
"""The inputs times the root's entries, past which torch's matrix products and threads predict faster."""

_MANY_INPUTS = 8
"""From so many on, the loops' product for many inputs was measured to be the quicker, with 200 samples."""

_LINE = 8
"""The floats in a cache line."""


class CompiledPosterior:
    """What `Posterior.compiled` returns. Its results are float64 arrays, and leave out the prior mean.

    Threads may share it, and it can be copied and pickled. `outputs` is an axis here even if there is only one.
    """

    def __init__(self, kernel: ProgramSource, program: Program, inputs: Tensor, root: Tensor, weights: Tensor) -> None:
        self._loops, self._kernel = loaded("posterior"), kernel
        self._size, self._width = inputs.shape
        self._outputs, self._rank = weights.shape[:-1].numel(), root.shape[-1]
        self._prior = program.codes, program.weights, _matrix(inputs.mT)
        self._weights, self._epsilon = _matrix(weights), torch.finfo(inputs.dtype).eps
        # The root is too large to copy for each new posterior, so it is read where it lies, either way round.
        self._transposed = root.stride(-1) != 1
        self._root = (root.mT if self._transposed else root).detach()
        self._view = self._root.data_ptr(), _rows_in_place(self._root)
        self._parts: tuple[tuple[Array, Array, Array], Array] | None = None

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the combined variance, each `outputs × m`, at `m × d` inputs.

        Raises:
            ValueError: If x has another shape.
        """
        out = self._run(self._checked(x), self._prior)
        return out[0], out[1]

    def linearise(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the `outputs × m` mean, its `outputs × m × d` Jacobian and the variance, at `m × d` inputs.

        Raises:
            ValueError: If x has another shape.
        """
        x = self._checked(x)
        jacobian = np.empty((self._outputs, *x.shape))
        out = self._run(x, self._prior, jacobian=jacobian)
        return out[0], jacobian, out[1]

    def joint(self, x: Array) -> tuple[Array, Array]:
        """Return the `outputs × m` mean and the `outputs × m × m` combined covariance at `m × d` inputs.

        Raises:
            ValueError: If x has another shape.
        """
        x = np.asfortranarray(self._checked(x))
        covariance = np.empty((self._outputs, len(x), len(x)))
        return self._run(x, self._prior, covariance)[0], covariance

    def affine(self, state: Array) -> tuple[Array, Array]:
        """Return the prediction at one state for all of a control-affine kernel's m inputs u at once.

        For any other kernel the state is a whole input, and m is 0.

        Returns:
            `outputs × (1 + m)`, whose product with [1; u] is the mean, and `outputs × (1 + m) × (1 + m)` factors, whose
            product with [1; u] is as long as the standard deviation.

        Raises:
            ValueError: If the state has the wrong length.
        """
        return self.affine_for_loop()(np.asarray(state))

    def affine_for_loop(self) -> Callable[[Array], tuple[Array, Array]]:
        """Return `affine` for one thread. It allocates nothing, so each call overwrites the last one's results."""
        prior, template = self._parts = self._parts or self._split()
        rows, count, loops, epsilon = template.copy("F"), len(template), self._loops, self._epsilon
        states, out = rows[:, : self._width + 1 - count], np.empty((3, self._outputs, count))
        joint, factors = np.zeros((2, self._outputs, count, count))
        mean, variances, shape, triangular = out[0], out[2], states.shape[1:], self._triangular
        arguments = out, joint, _UNWANTED, *self._scratch(count), _NO_SCRATCH, rows, *prior, self._weights

        def affine(state: Array) -> tuple[Array, Array]:
            if state.shape != shape:
                raise ValueError(f"state must have shape {shape[0]}, got {state.shape}.")
            states[:] = state
            loops.predict(*arguments, self._root_rows(), self._transposed, triangular, epsilon)
            loops.factorise(factors, joint, variances, epsilon)
            return mean, factors

        return affine

    def _split(self) -> tuple[tuple[Array, Array, Array], Array]:
        """Return a prior and rows that pick out f, g₁, g₂, …. f becomes the gain of one more input, which is 1."""
        if (gains := self._kernel.as_gains()) is None:
            return self._prior, np.zeros((1, self._width))
        kernel, length = gains
        program = program_of(kernel, self._width + 1)
        assert program is not None
        samples = self._prior[2]
        samples = np.concatenate([samples[:length], np.ones((1, self._size)), samples[length:]])
        return (program.codes, program.weights, samples), np.eye(self._width + 1 - length, self._width + 1, length)

    def _checked(self, x: Array) -> Array:
        x = np.array(x, dtype=np.float64)
        if x.ndim != 2 or x.shape[1] != self._width:
            raise ValueError(f"x must have shape n × {self._width}, got {x.shape}.")
        return x

    def _run(
        self, x: Array, prior: tuple[Array, Array, Array], joint: Array = _UNWANTED, jacobian: Array = _UNWANTED
    ) -> Array:
        out = np.empty((3, self._outputs, len(x)))
        gradients = _NO_SCRATCH if jacobian is _UNWANTED else _aligned(self._width + len(prior[0]), self._size)
        belief = self._weights, self._root_rows(), self._transposed, False, self._epsilon
        self._loops.predict(out, joint, jacobian, *self._scratch(len(x)), gradients, x, *prior, *belief)
        return out

    @cached_property
    def _triangular(self) -> bool:
        """Whether the root is upper triangular, as an exact one is. One corner spares most others the search."""
        rows = self._root_rows()
        return not (self._transposed or rows[:, -1:, :1].any() or np.tril(rows, -1).any())

    def _scratch(self, count: int) -> tuple[Array, Array]:
        length = self._size + self._rank
        if count >= _MANY_INPUTS:
            return _aligned(count, length), _aligned(length, count)
        if count % 4 > 1:  # `multiply` takes four rows in little more time than one
            return np.zeros((count + -count % 4, length)), _NO_SCRATCH
        return np.empty((count, length)), _NO_SCRATCH

    def _root_rows(self) -> Array:
        if self._root.data_ptr() != self._view[0]:  # sending a tensor to another process moves it to shared memory
            self._view = self._root.data_ptr(), _rows_in_place(self._root)
        return self._view[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_loops", "_view")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _loops=loaded("posterior"), _view=(None, None))


def compile_posterior(kernel: ProgramSource, inputs: Tensor, root: Tensor, weights: Tensor) -> CompiledPosterior | None:
    """Return a posterior's compiled form, or None unless the kernel is in the fast set and the shapes are usual."""
    program, outputs = program_of(kernel, inputs.shape[-1]), weights.shape[:-1]
    if program is None or inputs.ndim != 2 or len(outputs) > 1:
        return None
    fits = all(batch in ((), outputs, (1,) * len(outputs)) for batch in (program.batch_shape, root.shape[:-2]))
    if not fits or not len(inputs) == root.shape[-2] == weights.shape[-1]:
        return None
    return CompiledPosterior(kernel, program, inputs, root, weights)


def _matrix(tensor: Tensor) -> Array:
    """Return a float64 copy of a vector or a matrix, as a matrix."""
    return np.array(tensor.numpy(force=True), dtype=np.float64, order="C", ndmin=2)


def _rows_in_place(root: Tensor) -> Array:
    """Return a float64 array of three axes whose rows are each adjacent, in the tensor's memory if that suits."""
    array = root.numpy()
    if array.dtype != np.float64 or root.stride(-1) != 1:
        array = np.ascontiguousarray(array, dtype=np.float64)
    return array if array.ndim == 3 else array[None]


def _aligned(rows: int, columns: int) -> Array:
    """Return an empty matrix whose rows begin on a cache line, so that no load straddles two."""
    stride = -(-columns // _LINE) * _LINE
    memory = np.empty(rows * stride + _LINE)
    start = -memory.__array_interface__["data"][0] // memory.itemsize % _LINE
    return memory[start : start + rows * stride].reshape(rows, stride)[:, :columns]
