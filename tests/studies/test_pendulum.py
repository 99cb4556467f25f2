import pytest
import torch

from compaware_studies import pendulum


def test_the_pendulum_has_the_published_gain_and_levels_by_brute_force():
    regulator = pendulum.REGULATOR
    states = torch.cartesian_prod(*[torch.linspace(-0.7, 0.7, 600, dtype=torch.float64)] * 2)
    assert regulator.gain[0].tolist() == pytest.approx([3.937, 5.482], abs=1e-3)
    for system, level in ((pendulum.TRUE, 0.0242), (pendulum.NOMINAL, 0.040)):
        rises = (states @ regulator.cost * system(states, regulator.policy(states))).sum(-1) >= 0
        assert float(regulator.lyapunov(states[rises]).min()) == pytest.approx(level, rel=0.015)
