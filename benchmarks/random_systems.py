"""Systems whose error from their nominal model has a known RKHS norm, so that a certificate can be held to account."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch import kernels
from scipy.linalg import solve_continuous_are
from torch import Tensor

from compaware_control import ControlAffineSystem, DynamicsPrior, RKHSBound, Samples
from compaware_control.learning import kernel_rows
from gpytorch_compaware import ControlAffineKernel


@dataclass(frozen=True, eq=False)
class Regulated:
    """ẋ = A sin(x) + B u under its saturated LQR controller, on the domain [−1, 1]ⁿ."""

    a: Tensor
    b: Tensor
    limit: float
    cost: Tensor

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray, limit: float, device: torch.device, dtype: torch.dtype) -> "Regulated":
        cost = solve_continuous_are(a, b, 4 * np.eye(len(a)), np.eye(b.shape[1]))
        matrices = [torch.tensor(matrix, device=device, dtype=dtype) for matrix in (a, b, cost)]
        return cls(*matrices[:2], limit, matrices[2])

    @property
    def domain(self) -> tuple[list[float], list[float]]:
        return [-1.0] * len(self.a), [1.0] * len(self.a)

    def nominal(self) -> ControlAffineSystem:
        return ControlAffineSystem(
            lambda x: x.sin() @ self.a.mT,
            lambda x: self.b.expand(len(x), -1, -1),
            *self.b.shape,
            dtype=self.a.dtype,
            device=self.a.device,
        )

    def lyapunov(self, states: Tensor) -> Tensor:
        return (states @ self.cost * states).sum(-1)

    def policy(self, states: Tensor) -> Tensor:
        return (-states @ self.cost @ self.b).clamp(-self.limit, self.limit)


@dataclass(frozen=True, eq=False)
class Case:
    """A true system, and assumptions and data that are honest about it."""

    loop: Regulated
    true: Callable[[Tensor, Tensor], Tensor]
    prior: DynamicsPrior
    samples: Samples


def make_case(
    loop: Regulated,
    kernel: kernels.Kernel,
    outputs: Sequence[int],
    count: int,
    noise: float,
    random: np.random.Generator,
) -> Case:
    """Add a random sum of six kernel bumps to each output, and measure it with bounded noise."""
    nominal, (n, m) = loop.nominal(), loop.b.shape

    def uniform(*shape: int) -> Tensor:
        return loop.a.new_tensor(random.uniform(-1, 1, shape))

    prior = DynamicsPrior(nominal, kernel, noise**2, RKHSBound(0.0), outputs=outputs)
    centres, weights = kernel_rows(prior.kernel, uniform(6, n), loop.limit * uniform(6, m)), uniform(len(outputs), 6)
    norms = (weights @ prior.kernel(centres, centres) * weights).sum(-1).sqrt()
    weights = weights * (1.5 / norms).unsqueeze(-1)
    spread = weights.mT @ torch.eye(n).to(weights)[list(outputs)]

    def error(states: Tensor, inputs: Tensor) -> Tensor:
        return prior.kernel(kernel_rows(prior.kernel, states, inputs), centres) @ spread

    def true(states: Tensor, inputs: Tensor) -> Tensor:
        return nominal(states, inputs) + error(states, inputs)

    states, inputs, errors = uniform(count, n), loop.limit * uniform(count, m), noise * uniform(count, n)
    prior.bound = RKHSBound(1.5, errors[:, outputs].norm(dim=0).tolist())
    return Case(loop, true, prior, Samples(states, inputs, true(states, inputs) + errors))


def scaled(kernel: kernels.Kernel, lengthscale: float, variance: float) -> kernels.Kernel:
    result = kernels.ScaleKernel(kernel).double()
    result.base_kernel.lengthscale, result.outputscale = lengthscale, variance
    return result


def random_case(seed: int, device: torch.device, dtype: torch.dtype) -> Case:
    """Return a system with one or two states and inputs. Its kernel may learn g, and may vanish at the origin."""
    random = np.random.default_rng(seed)
    n = 1 if seed % 4 == 0 else 2
    m = int(random.integers(1, n + 1))
    a, b = random.normal(size=(n, n)), np.eye(n)[:, n - m :]
    if m < n:
        a[0] = [-random.uniform(0.5, 1.5), 1.0]
    loop = Regulated.of(a, b, random.uniform(0.5, 1.5), device, dtype)
    smooth = [kernels.RBFKernel(), kernels.MaternKernel(2.5), kernels.MaternKernel(1.5)][random.integers(3)]
    kernel = scaled(smooth, random.uniform(0.6, 1.2), random.uniform(0.1, 0.8))
    if random.random() < 0.5:
        kernel = kernel * kernels.LinearKernel()
    if random.random() < 0.5:
        kernel = ControlAffineKernel(kernel, [scaled(kernels.RBFKernel(), 1.5, 0.02) for _ in range(m)], n)
    return make_case(loop, kernel, range(n - m, n), 60, 0.003, random)


def coupled_pendulums(device: torch.device, dtype: torch.dtype) -> Case:
    """Return two inverted pendulums joined by a spring: four states, two inputs and two learned outputs."""
    a = np.array([[0, 1, 0, 0], [0.7, -0.2, 0.3, 0], [0, 0, 0, 1], [0.3, 0, 0.7, -0.2]])
    loop = Regulated.of(a, np.eye(4)[:, [1, 3]], 1.0, device, dtype)
    return make_case(loop, scaled(kernels.RBFKernel(), 1.5, 0.05), [1, 3], 200, 0.003, np.random.default_rng(0))
