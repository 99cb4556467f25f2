"""Which input acts in a cell: a given policy's, or the best of those allowed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.cone import ConeConstraint
from compaware_control.enclosure import Encloser, Enclosure

_HALVINGS = 9


@dataclass(frozen=True, eq=False)
class GivenPolicy:
    """The input of a policy, as in the paper's Theorem 1.

    It shares its methods with `BestInput`, and needs none of their arguments but the states.

    Attributes:
        policy: Maps `points × n` states to `points × m` inputs.
    """

    policy: Encloser

    def at(self, states: Tensor, decrease: ConeConstraint) -> Tensor:
        """Return the `points × m` inputs."""
        return self.policy.at(states)

    def options(self, states: Tensor) -> Tensor:
        """Return `1 × points × m`: there is no choice."""
        return self.policy.at(states).unsqueeze(0)

    def over(self, centres: Tensor, halves: Tensor, decrease: ConeConstraint, variation: Tensor) -> Enclosure:
        """Return the `boxes × m` inputs over boxes."""
        return self.policy(centres, halves)


@dataclass(frozen=True, eq=False)
class BestInput:
    """Any allowed input that makes V fall, as in the paper's Theorem 2.

    One such input proves the cone problem feasible, so a search that misses the very best one is only cautious.

    Attributes:
        vertices: `vertices × m`, the corners of the input set.
    """

    vertices: Tensor

    def at(self, states: Tensor, decrease: ConeConstraint) -> Tensor:
        """Return the `points × m` inputs with the most margin in the constraint at `points × n` states."""
        return self._search(decrease, torch.zeros_like(decrease.affine[:, 1:]))

    def options(self, states: Tensor) -> Tensor:
        """Return the `vertices × points × m` corners, at one of which any one system does best."""
        return self.vertices.unsqueeze(1).expand(-1, len(states), -1)

    def over(self, centres: Tensor, halves: Tensor, decrease: ConeConstraint, variation: Tensor) -> Enclosure:
        """Return one input for each box.

        Args:
            centres: `boxes × n`.
            halves: `boxes × n`, the half-widths.
            decrease: The constraint at the centres.
            variation: `boxes × m`, how much each input's effect on V̇ can change within the box. Inputs whose
                effect is less sure count for less.
        """
        inputs = self._search(decrease, variation)
        return Enclosure.of_interval(inputs, torch.zeros_like(inputs))

    def _search(self, decrease: ConeConstraint, variation: Tensor) -> Tensor:
        """Move towards whichever corner helps most, in ever shorter strides, which never leaves the set."""
        best = self.vertices.mean(0).expand_as(variation)
        for attempt in range(_HALVINGS * variation.shape[-1]):
            stride = 0.5 ** (attempt // variation.shape[-1])
            trials = torch.cat([best.unsqueeze(0), best.lerp(self.vertices.unsqueeze(1), stride)])
            margins = decrease.margin(trials) - (variation * trials.abs()).sum(-1)
            best = trials.take_along_dim(margins.argmax(0)[None, :, None], 0)[0]
        return best
