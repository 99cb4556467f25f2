from dataclasses import replace

import torch

from benchmarks.random_systems import random_case
from benchmarks.region_soundness import escapes, study
from compaware_control import Verifier


def test_no_proved_region_of_a_random_system_is_wrong_but_an_agnostic_claim_is():
    counts = study(range(6), (1, 10, 60), torch.device("cpu"), torch.float64)
    aware = [count for (method, _), count in counts.items() if method == "aware"]
    assert sum(count["found"] for count in aware) == sum(count["proved"] for count in aware) >= 10
    assert not any(count["wrong"] or count["rising"] for count in aware)
    assert counts["agnostic", 1]["rising"] > 0


def test_the_simulation_catches_a_region_that_claims_too_much():
    case = random_case(3, torch.device("cpu"), torch.float64)
    loop = case.loop
    honest = Verifier(case.prior.nominal, loop.lyapunov, loop.policy, loop.domain).certify(
        case.prior.condition(case.samples)
    )
    assert escapes(case, [honest, replace(honest, inner_level=1e-12)]) == [False, True]
