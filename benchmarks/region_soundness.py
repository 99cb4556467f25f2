"""Is a certified region ever wrong? Random systems of known RKHS norm are certified, then simulated.

A region is wrong if the true system, started in it, does not reach its inner set. A stricter count is beside it:
regions with a state in their ring at which the true V does not fall.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.harness import parse_options, print_table
from benchmarks.random_systems import Case, random_case
from compaware_control import Region, Verifier, simulate
from compaware_control.functions import value_and_gradient
from gpytorch_compaware.policies import CG

BUDGETS = (1, 3, 10, 30, 60)
STEP, STEPS_AT_ONCE, HORIZON = 0.05, 40, 400.0


def ring_states(case: Case, region: Region, rings: int, count: int) -> Tensor:
    """Return states on several levels of a region, from its outer rim inwards."""
    cost = case.loop.cost
    angles = torch.linspace(0, 2 * torch.pi, count + 1).to(cost)[:-1]
    rays = torch.stack([angles.cos(), angles.sin()], -1) if len(cost) == 2 else cost.new_tensor([[-1.0], [1.0]])
    levels = torch.linspace(region.outer_level, region.inner_level, rings, dtype=cost.dtype, device=cost.device)
    return ((levels[:, None] / case.loop.lyapunov(rays)).sqrt().unsqueeze(-1) * rays).flatten(0, 1)


def rises(case: Case, region: Region) -> bool:
    states = ring_states(case, region, rings=40, count=200)
    _, gradient = value_and_gradient(case.loop.lyapunov, states)
    return bool(((gradient * case.true(states, case.loop.policy(states))).sum(-1) >= 0).any())


def escapes(case: Case, regions: list[Region]) -> list[bool]:
    """Return for each region whether some trajectory from it runs away, or is still outside at the horizon."""
    starts = [ring_states(case, region, rings=4, count=24) for region in regions]
    owners = torch.cat([each.new_full((len(each),), index, dtype=torch.long) for index, each in enumerate(starts)])
    states, lost = torch.cat(starts), set()
    goals = states.new_tensor([region.inner_level for region in regions])
    for _ in range(round(HORIZON / STEP / STEPS_AT_ONCE)):
        path = simulate(case.true, case.loop.policy, states, step=STEP, steps=STEPS_AT_ONCE, hold=False)
        pending = ~(case.loop.lyapunov(path) <= goals[owners]).any(0)
        gone = (path[-1].abs().amax(-1) > 10) | ((path[-1] - path[0]).norm(dim=-1) < 1e-7)  # far away, or at rest
        lost |= set(owners[pending & gone].tolist())
        states, owners = path[-1, pending & ~gone], owners[pending & ~gone]
        if not len(states):
            break
    return [index in lost or index in owners for index in range(len(regions))]


@torch.no_grad()
def study(
    seeds: Iterable[int], budgets: Iterable[int], device: torch.device, dtype: torch.dtype
) -> dict[tuple[str, int], Counter]:
    """Return, for each method and budget, how many regions were found, proved, wrong, and had V rising."""
    counts: dict[tuple[str, int], Counter] = defaultdict(Counter)
    for seed in seeds:
        case = random_case(seed, device, dtype)
        loop = case.loop
        verifier = Verifier(
            case.prior.nominal, loop.lyapunov, loop.policy, loop.domain, tolerance=0.02, resolution=2e-4
        )
        regions = {}
        for budget in budgets:
            dynamics = case.prior.condition(case.samples, max_iterations=budget, policy=CG())
            for method, sigma in (("aware", "combined"), ("agnostic", "agnostic")):
                region = verifier.certify(replace(dynamics, sigma=sigma), progress=False)
                counts[method, budget].update(found=int(not region.is_empty))
                if not region.is_empty:
                    regions[method, budget] = region
        for (key, region), wrong in zip(
            regions.items(), escapes(case, list(regions.values())) if regions else [], strict=True
        ):
            counts[key].update(proved=int(region.is_proof), wrong=int(wrong), rising=int(rises(case, region)))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=200)
    options = parse_options(parser)
    counts = study(range(options.systems), BUDGETS, options.device, options.dtype)
    print(f"{options.systems} systems with 60 samples each\n")
    print_table(
        ["method", "CG iterations", "regions found", "labelled proof", "inner set not reached", "true V rises"],
        ([*key, *(counts[key][name] for name in ("found", "proved", "wrong", "rising"))] for key in sorted(counts)),
    )


if __name__ == "__main__":
    main()
