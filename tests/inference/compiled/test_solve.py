import random

import pytest
import torch

from gpytorch_compaware import Solver, compiled
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.policies import CG
from gpytorch_compaware.subspace import Subspace
from tests.inference.compiled.kernels import random_kernel


def problem(seed, noise, dtype=torch.float64):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    n, batch = rng.randint(8, 40), rng.choice([(), (3,)])
    x = torch.randn(n, 3).double()[torch.randint(rng.choice([3, n]), (n,))]  # with repeats, and at times little else
    prior = freeze(random_kernel(rng, 3, batch))(x, x).to(dtype)
    targets = torch.randn(*rng.choice([batch, (2, 3)]), n).to(dtype)
    targets.view(-1, n)[-1] *= seed % 4 > 0
    return prior + noise * torch.eye(n, dtype=dtype), targets


@pytest.mark.parametrize("seed", range(16))
def test_the_steps_are_those_of_the_torch_form_and_the_solve_goes_on_from_them(seed):
    covariance, targets = problem(seed, 0.3)
    covariance += torch.rand(targets.shape[-1]).diag()  # or rounding would choose the actions once a few are taken

    def course():
        solver = Solver(covariance, targets, CG())
        for steps in (3, 6):
            report, belief = solver.run(steps), solver.belief
            yield report.actions, report.residual, belief.weights, belief.root @ belief.root.mT

    with compiled.disabled():
        expected = list(course())
    torch.testing.assert_close(list(course()), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("dtype", "noise"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_the_root_never_claims_more_than_the_data_hold(seed, dtype, noise):
    covariance, targets = problem(seed, noise, dtype)
    solver = Solver(covariance, targets, CG())
    solver.run(7)
    root = solver.belief.root
    assert torch.linalg.eigvalsh(root.mT @ covariance.double() @ root).max() <= 1


def test_regular_steps_need_no_torch(monkeypatch):
    monkeypatch.delattr(Subspace, "extend")
    assert Solver(torch.diag(1 + torch.arange(20.0)), torch.ones(3, 20), CG()).run(10).actions == 10
