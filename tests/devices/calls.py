"""Run the public calls on a device and on the CPU, and compare their results. This needs no pytest.

    python -m tests.devices.calls cuda|emulated [part of a name ...]

A call is a function of the modules below whose name starts with `call_`. It takes a device and yields results. Each
tensor among them must be on that device, and each result must agree with the CPU's, which other tests hold to oracles.
"""

import importlib
import sys
import traceback
import warnings
from dataclasses import dataclass, field

import torch
from torch.utils._pytree import tree_leaves

MODULES = ["inference", "control", "flight"]


@dataclass
class Outcome:
    passed: list = field(default_factory=list)
    failed: dict = field(default_factory=dict)
    left_out: dict = field(default_factory=dict)

    def __str__(self):
        lines = [f"FAILED {name}\n{trace}" for name, trace in self.failed.items()]
        lines += [f"Left out {name}: {reason}" for name, reason in self.left_out.items()]
        counts = f"{len(self.passed)} calls agree with the CPU, {len(self.failed)} fail, {len(self.left_out)} left out."
        return "\n".join([*lines, counts])


def run(device, selection=("",)):
    """Return the outcome of each call whose name holds one of the selected strings."""
    outcome = Outcome()
    for module in MODULES if device.type == "cuda" else MODULES[:-1]:  # Lightning runs on no other device
        try:
            functions = vars(importlib.import_module(f"{__package__}.{module}"))
        except ModuleNotFoundError as error:
            outcome.left_out[module] = f"{error.name} is not installed."
            continue
        for key, call in list(functions.items()):
            name = f"{module}.{key.removeprefix('call_')}"
            if key.startswith("call_") and any(part in name for part in selection):
                try:
                    compare(call, device)
                    outcome.passed.append(name)
                except ModuleNotFoundError as error:
                    outcome.left_out[name] = f"{error.name} is not installed."
                except Exception:
                    outcome.failed[name] = traceback.format_exc()
    return outcome


def compare(call, device):
    expected, found = (_results(call, each) for each in (torch.device("cpu"), device))
    assert expected, "The call gave no result."
    for index, (one, other) in enumerate(zip(expected, found, strict=True)):
        if isinstance(other, torch.Tensor):
            assert other.device.type == device.type, f"Result {index} is on {other.device}."
        # The CPU has compiled loops, and a GPU rounds differently. A tensor on the wrong device is no matter of digits.
        tolerance = 2e-2 if getattr(one, "dtype", None) == torch.float32 else getattr(call, "tolerance", 1e-5)
        close = {"atol": tolerance, "rtol": tolerance, "check_device": False}
        torch.testing.assert_close(other, one, msg=lambda text, index=index: f"Result {index}: {text}", **close)


def within(tolerance):
    """Give a call that searches or optimises a tolerance of its own."""

    def decorate(call):
        call.tolerance = tolerance
        return call

    return decorate


def _results(call, device):
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [leaf for result in call(device) for leaf in tree_leaves(result)]


if __name__ == "__main__":
    from tests.devices import emulator

    kind, *selection = sys.argv[1:]
    outcome = run(emulator.install() if kind == "emulated" else torch.device(kind), selection or [""])
    print(outcome)
    sys.exit(bool(outcome.failed) or not outcome.passed)
