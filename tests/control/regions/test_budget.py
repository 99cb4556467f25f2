import pytest

from compaware_control import Verifier, smallest_budget
from gpytorch_compaware.policies import CG
from tests.control.plants import DOMAIN, lyapunov, plant, policy


@pytest.fixture(scope="module")
def verifier():
    return Verifier(plant().prior.nominal, lyapunov, policy, DOMAIN, inner_level=0.1, tolerance=0.02)


def test_the_budget_found_is_enough_and_no_smaller_one_is(verifier):
    system = plant()
    budget = smallest_budget(verifier, system.prior, system.samples, 0.3, policy=CG())
    levels = [
        verifier.certify(system.prior.condition(system.samples, max_iterations=iterations, policy=CG())).outer_level
        for iterations in range(budget.iterations + 1)
    ]
    assert budget.need == "computation" and budget.seconds > 0 and budget.region.is_proof
    assert max(levels[:-1]) < 0.3 <= levels[-1]
    assert str(budget).startswith(f"{budget.iterations} iterations prove")


@pytest.mark.parametrize(("count", "level", "need"), [(1, 0.35, "data"), (80, 0.7, "redesign"), (80, 5.0, "redesign")])
def test_a_region_out_of_reach_says_what_is_lacking(verifier, count, level, need):
    system = plant(count=count)
    budget = smallest_budget(verifier, system.prior, system.samples, level)
    assert (budget.need, budget.iterations, budget.seconds) == (need, None, None)
