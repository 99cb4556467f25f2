import dataclasses

import pytest
import torch

from compaware_control import ControlAffineSystem, DynamicsPrior, FixedBound, Samples, Verifier, explore, next_sample
from tests.control.plants import DOMAIN, lyapunov, plant, policy, rbf


def test_each_sample_lies_in_what_was_certified_before_it_and_the_region_grows():
    system, safe = plant(), 0.05
    system.prior.bound = dataclasses.replace(system.prior.bound, noise_norm=0.0)
    verifier = Verifier(system.prior.nominal, lyapunov, policy, DOMAIN, inner_level=safe, tolerance=0.05)
    for step in explore(verifier, system.prior, system.true, 12):
        assert lyapunov(step.samples.states[-1:]) <= safe
        torch.testing.assert_close(step.samples.inputs, policy(step.samples.states))
        safe = max(safe, step.region.outer_level)
    assert len(step.samples) == 12 and step.region.is_proof and safe > 0.2


def test_the_next_sample_goes_to_the_side_of_the_rim_that_has_no_data():
    system = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones_like(x)[..., None], 1, 1)
    verifier = Verifier(system, lambda x: x[:, 0] ** 2, torch.neg, ([-1], [1]))
    for side in (-0.5, 0.5):
        seen = Samples(*torch.tensor([side, 0.0, 0.0]).view(3, 1, 1))
        state, _ = next_sample(verifier, DynamicsPrior(system, rbf(1.0), 0.01, FixedBound()).condition(seen), 0.25)
        assert state.item() == pytest.approx(-side, abs=1e-4)
