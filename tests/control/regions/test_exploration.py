import dataclasses

import torch

from compaware_control import Verifier, explore, next_sample
from tests.control.plants import DOMAIN, lyapunov, plant, policy


def test_each_sample_lies_in_what_was_certified_before_it_and_the_region_grows():
    system, safe = plant(), 0.05
    system.prior.bound = dataclasses.replace(system.prior.bound, noise_norm=0.0)
    verifier = Verifier(system.prior.nominal, lyapunov, policy, DOMAIN, inner_level=safe, tolerance=0.05)
    for step in explore(verifier, system.prior, system.true, 12):
        assert lyapunov(step.samples.states[-1:]) <= safe
        torch.testing.assert_close(step.samples.inputs, policy(step.samples.states))
        safe = max(safe, step.region.outer_level)
    assert len(step.samples) == 12 and step.region.is_proof and safe > 0.2


def test_the_next_sample_is_about_the_least_certain_state_of_the_set():
    system, states = plant(count=8), 3 * torch.rand(5000, 2) - 1.5
    dynamics, inside = system.learned(), states[lyapunov(states) <= 0.3]
    state, control = next_sample(Verifier(system.prior.nominal, lyapunov, policy, DOMAIN), dynamics, 0.3)
    assert dynamics.predict(state).at(control)[1].max() >= 0.99 * dynamics.predict(inside).at(policy(inside))[1].max()
