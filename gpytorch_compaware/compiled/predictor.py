"""A posterior on NumPy arrays, for a loop that cannot afford torch's cost for each call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.compiled.choice import Array
from gpytorch_compaware.compiled.program import Program, program_of
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.kernels.frozen import Constant, ControlAffine

_NO_JOINT = np.empty((0, 0, 0))


class CompiledPosterior:
    """What `Posterior.compiled` returns. Its results are float64 arrays, and leave out the prior mean.

    Threads may share it. `outputs` is an axis here even if there is only one.
    """

    def __init__(self, loops: Any, kernel: FrozenKernel, program: Program, inputs: Tensor, belief: Belief) -> None:
        self._loops, self._kernel = loops, kernel
        self._size, self._width = inputs.shape
        self._outputs, self._rank = belief.weights.shape[:-1].numel(), belief.root.shape[-1]
        self._prior = program.codes, program.weights, _array(inputs.mT, 2).copy()
        self._weights, self._epsilon = _array(belief.weights, 2).copy(), torch.finfo(inputs.dtype).eps
        # The root is too large to copy for each new posterior, so it is read where it lies, either way round.
        self._transposed = not belief.root.is_contiguous()
        self._root = belief.root.mT if self._transposed else belief.root
        self._view = self._root.data_ptr(), _array(self._root, 3)
        self._parts: tuple[tuple[Array, Array, Array], Array] | None = None

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the combined variance, each `outputs × m`, at `m × d` inputs.

        Raises:
            ValueError: If x has another shape.
        """
        out = self._run(self._checked(x), self._prior, _NO_JOINT)
        return out[0], out[1]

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
        prior, template = self._parts = self._parts or self._split()
        count, length = len(template), self._width + 1 - len(template)
        if np.shape(state) != (length,):
            raise ValueError(f"state must have shape {length}, got {np.shape(state)}.")
        rows = template.copy("F")
        rows[:, :length] = state
        covariance, factors = np.empty((self._outputs, count, count)), np.zeros((self._outputs, count, count))
        out = self._run(rows, prior, covariance)
        self._loops.factorise(factors, covariance, out[2], self._epsilon)
        return out[0], factors

    def _split(self) -> tuple[tuple[Array, Array, Array], Array]:
        """Return a prior and rows that pick out f, g₁, g₂, …. f becomes the gain of one more input, which is 1."""
        kernel = self._kernel
        if not isinstance(kernel, ControlAffine):
            return self._prior, np.zeros((1, self._width))
        gains, length = (kernel.drift, *kernel.inputs), kernel.state_dim
        program = program_of(ControlAffine(Constant(torch.zeros(1, 1, device="cpu")), gains, length), self._width + 1)
        assert program is not None
        samples = self._prior[2]
        samples = np.concatenate([samples[:length], np.ones((1, self._size)), samples[length:]])
        return (program.codes, program.weights, samples), np.eye(len(gains), self._width + 1, length)

    def _checked(self, x: Array) -> Array:
        x = np.array(x, dtype=np.float64)
        if x.ndim != 2 or x.shape[1] != self._width:
            raise ValueError(f"x must have shape n × {self._width}, got {x.shape}.")
        return x

    def _run(self, x: Array, prior: tuple[Array, Array, Array], joint: Array) -> Array:
        out, scratch = np.empty((3, self._outputs, len(x))), np.empty((len(x), self._size + self._rank))
        if self._root.data_ptr() != self._view[0]:  # sending a tensor to another process moves it to shared memory
            self._view = self._root.data_ptr(), _array(self._root, 3)
        self._loops.predict(
            out, joint, scratch, x, *prior, self._weights, self._view[1], self._transposed, self._epsilon
        )
        return out


def compile_posterior(loops: Any, kernel: FrozenKernel, inputs: Tensor, belief: Belief) -> CompiledPosterior | None:
    """Return a posterior's compiled form, or None unless the kernel is in the fast set and the shapes are usual."""
    program, outputs = program_of(kernel, inputs.shape[-1]), belief.weights.shape[:-1]
    if program is None or inputs.ndim != 2 or len(outputs) > 1:
        return None
    fits = all(batch in ((), outputs, (1,) * len(outputs)) for batch in (program.batch_shape, belief.root.shape[:-2]))
    if not fits or not len(inputs) == belief.root.shape[-2] == belief.weights.shape[-1]:
        return None
    return CompiledPosterior(loops, kernel, program, inputs, belief)


def _array(tensor: Tensor, ndim: int) -> Array:
    """Return a contiguous float64 array with leading axes added, which shares the tensor's memory if it can."""
    array = np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)
