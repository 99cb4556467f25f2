"""Which input acts in a cell: a given policy's, or the best of those allowed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.cone import ConeConstraint
from compaware_control.enclosure import Encloser, Enclosure

_HALVINGS = 9  # for each input. An input that is missed costs a cell, and never soundness


@dataclass(frozen=True, eq=False)
class GivenPolicy:
    """The input of a policy, as in the paper's Theorem 1.

    It shares its methods with `BestInput`, and needs none of their arguments but the states.

    Attributes:
        policy: Maps `points × n` states to `points × m` inputs.
    """

    policy: Encloser

    def at(self, states: Tensor, decrease: ConeConstraint) -> Tensor:
        """Return the policy's `points × m` inputs.

        Args:
            states: `points × n`.
            decrease: Unused, since the policy does not depend on the constraint.
        """
        return self.policy.at(states)

    def options(self, states: Tensor) -> Tensor:
        """Return the inputs to choose among, `1 × points × m`: the policy's is the only one.

        Args:
            states: `points × n`.
        """
        return self.policy.at(states).unsqueeze(0)

    def over(self, centres: Tensor, halves: Tensor, decrease: ConeConstraint, variation: Tensor) -> Enclosure:
        """Return the `boxes × m` enclosure of the policy's inputs over boxes.

        Args:
            centres: `boxes × n`, the centres of the boxes.
            halves: `boxes × n`, their half-widths.
            decrease: Unused.
            variation: Unused.
        """
        return self.policy(centres, halves)


@dataclass(frozen=True, eq=False)
class BestInput:
    """Any allowed input that makes V fall, as in the paper's Theorem 2.

    One such input proves the cone problem feasible, so a search that misses the very best one is only conservative.

    Attributes:
        vertices: `vertices × m`, the corners of the input set.
    """

    vertices: Tensor

    def at(self, states: Tensor, decrease: ConeConstraint) -> Tensor:
        """Return the `points × m` allowed inputs with the largest margin that the search finds.

        Args:
            states: `points × n`. Unused, since the constraint already holds all that depends on them.
            decrease: The constraint at those states.
        """
        return self._search(decrease, torch.zeros_like(decrease.affine[:, 1:]))

    def options(self, states: Tensor) -> Tensor:
        """Return the `vertices × points × m` corners of the input set.

        For any one system V̇ is affine in the input, so it is least at one of them.

        Args:
            states: `points × n`. Only their number is used.
        """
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
