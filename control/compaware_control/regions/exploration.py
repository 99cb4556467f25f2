"""Safe exploration: measure where it helps most, but only inside what is already certified."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.dynamics import LearnedDynamics
from compaware_control.learning import DynamicsPrior
from compaware_control.regions.region import Region
from compaware_control.regions.verifier import Verifier
from compaware_control.system import Samples

_CANDIDATES = 512  # rays to the rim. More would pick a better state, and none a safer one
_BISECTIONS = 20  # which find the rim to 2⁻¹⁹ of a ray, always from inside


@dataclass(frozen=True, eq=False)
class Exploration:
    """Where an exploration stands.

    Attributes:
        samples: All measurements so far, the newest last.
        dynamics: Learned from them.
        region: Certified with those dynamics.
    """

    samples: Samples
    dynamics: LearnedDynamics
    region: Region


@torch.no_grad()
def next_sample(verifier: Verifier, dynamics: LearnedDynamics, level: float, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return the `1 × n` state with V ≤ `level` at which to measure next, and the `1 × m` input to apply there.

    It is the state on the boundary of that set where the sign of V̇ is least certain, since that is what keeps the
    region from growing. The input is the one that the verifier certifies with.

    Args:
        verifier: Gives V, the domain and the policy.
        dynamics: What has been learned so far.
        level: Up to which level it is safe to go.
        seed: Of the random directions in which candidates are sought.

    Raises:
        ValueError: If no state has so low a level.
    """
    checker, bottom = verifier.checker(dynamics), verifier.bottom
    if not checker.levels(bottom[None])[0] <= level:
        raise ValueError(f"No state has a level of {level} or less, so there is nowhere safe to measure.")
    rays = verifier.domain.sample(_CANDIDATES, bottom, seed)[0] - bottom
    # Bisect along each ray from the minimum of V, to find where it leaves the level set.
    reach = np.zeros((len(rays), 1))
    for stride in 0.5 ** np.arange(1, _BISECTIONS):
        reach[checker.levels(bottom + (reach + stride) * rays) <= level] += stride
    states = checker.tensor(bottom + reach * rays)
    state = states[checker.decrease.uncertain_share(states).argmax().unsqueeze(0)]
    return state, checker.decrease.inputs(state)


def explore(
    verifier: Verifier,
    prior: DynamicsPrior,
    measure: Callable[[Tensor, Tensor], Tensor | ArrayLike],
    count: int,
    **budget: Any,
) -> Iterator[Exploration]:
    """Take samples one at a time, each inside the largest region certified so far, and yield after each.

    Args:
        verifier: Its `inner_level` is the set that you assume to be safe before any data.
        prior: The assumptions. An `RKHSBound` must allow for the noise of all `count` samples.
        measure: Runs the experiment: from a `1 × n` state and a `1 × m` input to the `1 × n` derivative.
        count: How many samples to take.
        **budget: As for `DynamicsPrior.condition`.

    Yields:
        All samples so far, the dynamics learned from them, and the region that those certify.

    Raises:
        ValueError: If the verifier has no `inner_level`.
    """
    level = verifier.settings.inner_level
    if level is None:
        raise ValueError("The verifier needs an inner_level: the set that is known to be safe at the start.")
    samples = Samples.none(prior.nominal)
    dynamics = prior.condition_quietly(samples, **budget)
    for index in range(count):
        state, control = next_sample(verifier, dynamics, level, seed=index)
        samples = samples + Samples(
            state, control, prior.nominal.tensor("What measure returns", measure(state, control))
        )
        dynamics = prior.condition_quietly(samples, **budget)
        region = verifier.certify(dynamics, progress=False)
        level = max(level, region.outer_level)
        yield Exploration(samples, dynamics, region)
