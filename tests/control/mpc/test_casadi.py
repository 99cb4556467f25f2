import random
import shutil
import subprocess

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PolynomialKernel, RBFKernel

from compaware_control.mpc import ResidualModel
from gpytorch_compaware import StreamingGP
from tests.inference.compiled.kernels import random_kernel

casadi = pytest.importorskip("casadi")

from compaware_control.mpc.casadi import LinearisedResidual, SymbolicResidual  # noqa: E402


def mean_and_jacobian(model, point, parameters):
    both = model.function.factory("both", ["point", "parameters"], ["mean", "jac:mean:point"])
    mean, jacobian = both(point, parameters)
    return mean.full().ravel(), jacobian.full()


@pytest.mark.parametrize("seed", range(10))
def test_functions_built_on_an_empty_stream_follow_it_as_it_fills_and_slides(seed):
    rng, matrix = np.random.default_rng(seed), np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 2]])
    torch.manual_seed(seed)
    kernel = random_kernel(random.Random(seed), 3, (2,), inputs=seed % 2)
    residual = ResidualModel(StreamingGP(kernel, 0.05, window=6), matrix, outputs=2)
    tangent, whole = LinearisedResidual(residual, 4), SymbolicResidual(residual, 4)
    for count in (0, 2, 7):
        residual.record_datapoint(rng.normal(size=(count, 4)), rng.normal(size=(count, 2)))
        y, step = rng.normal(size=(3, 4)), rng.normal(size=4)
        mean, jacobian, variance = residual.linearise(y)
        parameters = tangent.parameters(y)
        assert parameters.shape == (tangent.size, 3)
        means, deviations = tangent.function((y + step).T, parameters)
        np.testing.assert_allclose(means, mean.T + jacobian @ step, atol=1e-12)
        np.testing.assert_allclose(deviations, np.sqrt(variance.T))
        for got, right in zip(
            mean_and_jacobian(whole, y[1], whole.parameters()), (mean[1], jacobian[:, 1]), strict=True
        ):
            np.testing.assert_allclose(got, right, atol=1e-9)


def parabola(kernel=None):
    residual = ResidualModel(StreamingGP(kernel or MaternKernel(), 1e-6, window=25))
    x = np.linspace(-2, 2, 21)
    residual.record_datapoint(x[:, None], (x - 0.5) ** 2)
    return residual


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_ipopt_finds_the_least_mean_from_an_observation_with_new_hyperparameters(nu):
    residual = parabola(MaternKernel(nu))
    whole, point = SymbolicResidual(residual, 1), casadi.MX.sym("point")
    parameters = casadi.MX.sym("parameters", whole.size)
    problem = {"x": point, "p": parameters, "f": whole.function(point, parameters)}
    solver = casadi.nlpsol("least", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    residual.gp_model.set_hyperparameters(MaternKernel(nu).initialize(lengthscale=2.0), 1e-6)
    solution = solver(x0=0.0, p=whole.parameters())
    assert float(solution["x"]) == pytest.approx(0.5, abs=1e-2)
    assert float(solution["f"]) == pytest.approx(residual.evaluate(solution["x"]).item(), abs=1e-8)


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_generated_code_compiles_and_agrees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    residual, code = parabola(), casadi.CodeGenerator("generated.c")
    tangent, whole = LinearisedResidual(residual, 1, "tangent"), SymbolicResidual(residual, 1, "whole")
    code.add(tangent.function)
    code.add(whole.function)
    subprocess.run(["cc", "-shared", "-fPIC", code.generate(), "-o", "generated.so", "-lm"], check=True)
    for name, parameters in {"tangent": tangent.parameters([1.3]), "whole": whole.parameters()}.items():
        mean = casadi.external(name, str(tmp_path / "generated.so"))(point=1.3, parameters=parameters)["mean"]
        assert float(mean) == pytest.approx(residual.evaluate([1.3]).item())


def test_what_cannot_be_written_in_casadi_is_named():
    for residual, message in [
        (ResidualModel(StreamingGP(PolynomialKernel(2))), "fast set"),
        (ResidualModel(StreamingGP(RBFKernel(), window=3, mean=lambda x: x[:, 0])), "prior mean"),
        (ResidualModel(StreamingGP(RBFKernel()), torch.sin), "feature_selector"),
    ]:
        with pytest.raises(ValueError, match=message):
            SymbolicResidual(residual, 1)
        assert LinearisedResidual(residual, 1).parameters([0.0]).shape == (3, 1)


def test_a_gp_that_has_outgrown_its_function_is_refused():
    residual = ResidualModel(StreamingGP(RBFKernel(), window=2))
    tangent, whole = LinearisedResidual(residual, 1), SymbolicResidual(residual, 1)
    residual.record_datapoint([0.0], [1.0, 2.0])
    for call in (whole.parameters, lambda: tangent.parameters([0.0])):
        with pytest.raises(ValueError, match="give the ResidualModel its outputs"):
            call()
    whole, residual.gp_model.window = SymbolicResidual(residual, 1), 9
    residual.record_datapoint(np.ones((2, 1)), np.ones((2, 2)))
    with pytest.raises(ValueError, match="room for 2"):
        whole.parameters()
    residual.gp_model.set_hyperparameters(MaternKernel(), 0.1)
    with pytest.raises(ValueError, match="changed its form"):
        whole.parameters()


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_column_of_casadi_is_one_point(outputs):
    residual, point = ResidualModel(StreamingGP(RBFKernel(), 1e-6)), casadi.DM([1, 2, 3])
    residual.record_datapoint(point, point[:outputs])
    assert residual.gp_model.posterior().inputs.tolist() == [[1, 2, 3]]
    learned = LinearisedResidual(residual, 3)
    mean, _ = learned.function(point, learned.parameters(point))
    np.testing.assert_allclose(mean.full().ravel(), [1, 2, 3][:outputs], atol=1e-4)


@pytest.mark.parametrize(("plan", "cause"), [(np.zeros((2, 5)), "a row of 2"), ([[0, 0], [0, np.nan]], "Stage 1")])
def test_a_transposed_or_failed_plan_is_refused(plan, cause):
    with pytest.raises(ValueError, match=cause):
        LinearisedResidual(ResidualModel(StreamingGP(RBFKernel())), 2).parameters(plan)
