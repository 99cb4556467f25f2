"""A torch that has dropped one of the private names that `utils.modes` reads."""

import pkgutil
import runpy

import pytest
import torch

from gpytorch_compaware.utils import modes

WATCHERS = ["_are_functorch_transforms_active", "_len_torch_dispatch_stack", "_current_level"]
OTHERS = ["temporarily_pop_interpreter_stack", "_is_tracing", "_get_tracing_state", "_set_tracing_state"]


def modes_without(missing, monkeypatch):
    resolve = pkgutil.resolve_name
    monkeypatch.setattr(pkgutil, "resolve_name", lambda name: resolve(name.replace(f":{missing}", ":gone")))
    with pytest.warns(RuntimeWarning, match=missing):
        return runpy.run_path(modes.__file__)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("missing", WATCHERS + OTHERS)
def test_work_goes_on_and_numpy_serves_only_if_nothing_can_be_watching(missing, monkeypatch):
    later = modes_without(missing, monkeypatch)

    def doubled(x):
        with later["ordinary_tensors"]():
            factor = torch.full((), 2.0)
        return factor * x

    assert later["is_eager"]() and later["numpy_may_serve"](torch.ones(1)) == (missing in OTHERS)
    assert torch.jit.trace(doubled, torch.ones(1), check_trace=False)(torch.tensor([3.0])) == 6


def test_a_transform_that_cannot_be_suspended_is_refused_with_advice(monkeypatch):
    suspended = modes_without("temporarily_pop_interpreter_stack", monkeypatch)["ordinary_tensors"]()
    with pytest.raises(RuntimeError, match=r"use torch\.autograd"):
        torch.vmap(suspended(torch.sin))(torch.ones(2))
