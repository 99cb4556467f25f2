"""Without a GPU, the public calls run on an emulated device. That changes torch, so each test has its own process."""

import textwrap

import pytest
import torch

import compaware_control
import gpytorch_compaware
from benchmarks import gpu
from tests import scripts
from tests.devices import calls, control, inference

emulates = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no backends in Python",
)


def with_device(code, folder):
    start = "import pytest, torch\nfrom tests.devices import calls, emulator\ndevice = emulator.install()\n"
    scripts.run([(__file__, 0, "python", start + textwrap.dedent(code))], folder)


@emulates
@pytest.mark.parametrize("module", ["inference", "control"])
def test_the_public_calls_keep_their_tensors_on_the_device(module, tmp_path):
    with_device(
        f"outcome = calls.run(device, ['{module}.'])\nassert outcome.passed and not outcome.failed, outcome", tmp_path
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_agrees_with_the_cpu():
    outcome = calls.run(torch.device("cuda"))
    assert outcome.passed and not outcome.failed, outcome


@emulates
def test_the_emulator_refuses_what_cuda_refuses(tmp_path):
    code = """
    here, there = torch.ones(2, 2), torch.ones(2, 2, device=device)
    for refused in (
        lambda: here + there, lambda: there @ here, lambda: torch.cat([there, here]), lambda: here.add_(there[0, 0]),
        lambda: here[there.long()], lambda: there.gather(0, here.long()), lambda: there.long() @ there.long(),
        lambda: torch.randn(2, device=device, generator=torch.Generator()), there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError), match="(?i)device|CUDA"):
            refused()
    assert (there[here.long()] * here.sum()).tolist() == torch.full((2, 2, 2), 4).tolist()
    with pytest.raises(AssertionError, match="is on cpu"):
        calls.compare(lambda device: [here], device)
    """
    with_device(code, tmp_path)


def test_every_public_name_has_a_call():
    results = {"Belief", "FitReport", "Posterior", "Report", "Uncertainty", "AffinePrediction", "Budget", "ControlLoop"}
    results |= {"Decision", "Exploration", "LearnedDynamics", "Region", "Solution", "Calibration", "FilterStep"}
    bases = {"ComputationAwareGP", "ComputationAwareMixin", "Certificate", "Controller", "ErrorBound"}
    without_tensors = {"FixedBound", "RefutedBoundError", "Sigma", "SlowLoopWarning", "Status", "Verdict"}
    public = {*gpytorch_compaware.__all__, *compaware_control.__all__}
    assert not public - results - bases - without_tensors - {*vars(inference), *vars(control)}


def test_make_gpu_fails_without_one(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("sys.argv", ["gpu"])
    assert gpu.main() == 1
    assert "no CUDA device" in capsys.readouterr().err


@emulates
def test_make_gpu_needs_only_the_inference_packages_and_says_what_it_left_out(tmp_path):
    code = """
    import math, sys
    for name in "botorch casadi cvxpy gymnasium lightning mujoco pydantic pymavlink pytest sklearn".split():
        sys.modules[name] = None
    from benchmarks import gpu

    assert "Left out inference.botorch: botorch" in str(calls.run(device, ["botorch"]))
    gpu.ADAM_STEPS, gpu.FIT_BUDGET, table = 2, 0.1, gpu.Table(device, math.inf)
    for job in gpu.jobs(windows=[8], points=[2], solved=30, fitted=30):
        row = table.row(job)
        assert row[-1].endswith("×") and row[-2].endswith("×"), (row, table.failures)
    assert table.row(gpu.Job("broken", None, None))[1] == "failed: TypeError" and len(table.failures) == 2
    assert gpu.Table(device, 0).row(job)[1] == "left out: no time"
    """
    with_device(code, tmp_path)
