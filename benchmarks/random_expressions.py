"""Is a proof ever false for code that nobody planned for? Random expressions serve as V, the policy and the drift.

The oracles use nothing but the functions' values. Enclosures must hold values sampled in boxes, gradients must match
central differences, and on each proved ring V must fall, both at sampled states and along simulated trajectories.
"""

import argparse
import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from compaware_control import ControlAffineSystem, Region, Verifier, simulate
from compaware_control.enclosure import Encloser, enclose, enclose_gradient

Function = Callable[[Tensor], Tensor]
STEP = 1e-6  # of central differences


def solve(a: Tensor, b: Tensor) -> Tensor:
    mass = torch.stack([2 + a.sin(), 0.4 * b.cos(), 0.4 * b.cos(), 1 + a.square()], -1).view(-1, 2, 2)
    return torch.linalg.solve(mass, torch.stack([a, b], -1))[:, 0]


def overwrite(a: Tensor, b: Tensor) -> Tensor:
    both = a.new_zeros(len(a), 2)
    alias = both.detach()
    both[:, 0] = a
    alias[:, 1] += b
    return both[:, 0] - 0.5 * both[:, 1]


def inferred(a: Tensor) -> Tensor:
    with torch.inference_mode():
        hidden = a * 1
    return hidden.clone()


NAMES = {"torch": torch, "F": functional, "math": math, "solve": solve, "overwrite": overwrite, "inferred": inferred}
CONTINUOUS = (
    *("{a} + {b}", "{a} - {c} * {b}", "{a} * {b}", "{a} / (1.5 + {b}.sin())", "{a} ** 2", "{a} ** 3", "{a}.cos()"),
    *("({c} * 3 * {a}).tanh()", "{a}.atan()", "{a}.erf()", "(-{a} ** 2).exp()", "({a} ** 2).log1p()", "{a}.sigmoid()"),
    *(
        "({a} - {c}).abs()",
        "{a}.abs() ** 1.5",
        "({a} + {c}).relu()",
        "{a}.clamp({c}, math.inf)",
        "{a}.clamp(-0.3, {c})",
    ),
    *("{a}.maximum({b})", "{a}.minimum({b})", "F.softplus({a}, 4)", "F.elu({a})", "F.elu({a}, 0.3)", "F.silu({a})"),
    *("F.leaky_relu({a}, 0.1)", "F.gelu({a})", "torch.atan2({a}, 2 + {b}.cos())", "torch.hypot({a}, {b} + 3)"),
    *("solve({a}, {b})", "overwrite({a}, {b})", "{a}.detach()", "{a}.data", "inferred({a})"),
    "{a} + 9 * (1 - 300 * ({b} - {c}).abs()).relu()",
)
WRAPS = ("(4 * {a} + math.pi) % math.tau - math.pi", "torch.atan2({a} + {c}, {b} - {c})", "({a} + 0.1).fmod(0.9)")
SWITCHES = ("{a}.sign()", "torch.where({a} > {c}, {a}, {b})")


def expression(chance: random.Random, forms: tuple[str, ...], depth: int = 3) -> str:
    """Return the text of a function from `points × 2` states x to `points`."""
    if not depth or chance.random() < 0.1:
        return f"x[:, {chance.randrange(2)}]"
    a, b = (f"({expression(chance, forms, depth - 1)})" for _ in range(2))
    return chance.choice(forms).format(a=a, b=b, c=f"({chance.uniform(-0.7, 0.7):.3f})")


@dataclass(frozen=True)
class Case:
    """A stable linear loop around a goal, with an expression added to each of V, the policy and the drift."""

    goal: Tensor
    texts: tuple[str, ...]
    terms: tuple[Function, ...]

    @classmethod
    def draw(cls, seed: int) -> "Case":
        chance = random.Random(seed)
        goal = torch.tensor([chance.uniform(-0.4, 0.4) for _ in range(2)], dtype=torch.float64)
        texts = tuple(expression(chance, CONTINUOUS + WRAPS + extra) for extra in ((), SWITCHES, SWITCHES))

        def term(text: str) -> Function:
            function, weight = eval(f"lambda x: {text}", dict(NAMES)), chance.uniform(-1, 1)
            return lambda x: weight * (function(x) - function(goal[None].clone()))

        return cls(goal, texts, tuple(map(term, texts)))

    def lyapunov(self, x: Tensor) -> Tensor:
        return (x - self.goal).square().sum(-1) + self.terms[0](x).square()

    def policy(self, x: Tensor) -> Tensor:
        return (self.goal[1] - x[:, 1] + self.terms[1](x)).unsqueeze(-1)

    def drift(self, x: Tensor) -> Tensor:
        return torch.stack([self.goal[0] - x[:, 0] + self.terms[2](x), 0 * x[:, 1]], -1)

    def system(self) -> ControlAffineSystem:
        gain = self.goal.new_tensor([[0.0], [1.0]])
        return ControlAffineSystem(self.drift, lambda x: gain.expand(len(x), 2, 1), 2, 1, dtype=torch.float64)


def slopes(function: Function, states: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return central differences along directions, and where no kink or jump spoils them."""
    behind, here, ahead = (function(states + side * STEP * directions) for side in (-1, 0, 1))
    slope = (ahead - behind) / (2 * STEP)
    return slope, (ahead + behind - 2 * here).abs() < 1e-4 * STEP * (1 + slope.abs())


def escapes(encloser: Encloser, centres: Tensor, halves: Tensor, offsets: Tensor, values: Tensor) -> Tensor:
    """Return by how much `boxes × size` values at centres + halves · offsets lie outside their enclosure."""
    found = encloser(centres, halves)
    plane = found.centre + (found.slopes * offsets.mT[..., None]).sum(0)
    return (values - plane).abs() - found.radius


def enclosure_faults(case: Case, uniform: Callable[[int], Tensor]) -> Iterator[str]:
    centres, offsets = uniform(2000), (1.5 * uniform(2000)).clamp(-1, 1)
    halves = 10 ** (1.5 * uniform(2000) - 2)
    states = centres + halves * offsets
    energy, *others = (enclose(term, centres[:50], energy=not index) for index, term in enumerate(case.terms))
    for encloser in (energy, *others):
        values = encloser.at(states)[:, None]
        if encloser.obstacle is not None:
            yield f"no trace, because {encloser.obstacle}"
            return
        lows, highs = encloser.ranges(centres, halves)
        beyond = torch.cat([escapes(encloser, centres, halves, offsets, values), lows - values, values - highs], 1)
        if (beyond > 1e-10 * (1 + values.abs())).any():
            yield "a value lies outside its enclosure"

    axes = torch.eye(2, dtype=states.dtype)
    gradient, smooth = (
        torch.stack(each, -1) for each in zip(*(slopes(energy.at, states, e) for e in axes), strict=True)
    )
    beyond = escapes(enclose_gradient(energy, centres), centres, halves, offsets, gradient)
    if (smooth & (beyond > 1e-3 * (1 + gradient.abs()))).any():
        yield "a central difference lies outside the gradient's enclosure"


def region_faults(case: Case, region: Region, uniform: Callable[[int], Tensor]) -> Iterator[str]:
    system, states = case.system(), uniform(20_000)
    levels = case.lyapunov(states)
    states = states[(region.inner_level <= levels) & (levels <= region.outer_level)]
    rates, smooth = slopes(case.lyapunov, states, system(states, case.policy(states)))
    if (smooth & (rates > 1e-6)).any():
        yield "V rises in a proved ring"
    path = case.lyapunov(simulate(system, case.policy, states[:100], step=2e-3, steps=25, hold=False).flatten(0, 1))
    path = path.view(26, len(states[:100]))
    if (path[-1] > 1.01 * path[0]).any():  # the allowance is for steps across a jump of the policy
        yield "a trajectory climbs in a proved ring"


@torch.no_grad()
def study(seeds: Iterable[int]) -> tuple[Counter, list[str]]:
    """Return how many regions were proved and how many were empty, and a description of each fault."""
    counts, faults = Counter(), []
    for seed in seeds:
        case, generator = Case.draw(seed), torch.Generator().manual_seed(seed)

        def uniform(count: int, generator: torch.Generator = generator) -> Tensor:
            return 2 * torch.rand(count, 2, generator=generator, dtype=torch.float64) - 1

        found = list(enclosure_faults(case, uniform))
        settings = {"inner_level": 0.03, "tolerance": 0.05, "resolution": 1e-3, "max_evaluations": 20_000}
        region = Verifier(case.system(), case.lyapunov, case.policy, ([-1, -1], [1, 1]), **settings).certify()
        counts["proved" if region.is_proof else "empty" if region.is_empty else "estimated"] += 1
        found += region_faults(case, region, uniform) if region.is_proof else region.caveats
        faults += [f"seed {seed}: {fault}, with {case.texts}" for fault in found]
    return counts, faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    counts, faults = study(range(parser.parse_args().cases))
    print(*faults, f"{dict(counts)}, with {len(faults)} faults", sep="\n")
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
