"""Who flies, and in what conditions. Settings are dotted config keys, applied to the defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Contender:
    """A controller in the study.

    Attributes:
        title: Its name in tables.
        settings: What makes it this controller.
        tunable: The keys that tuning may change, all positive numbers.
    """

    title: str
    settings: Settings
    tunable: tuple[str, ...]


def _tunable(*own: str) -> tuple[str, ...]:
    return tuple(f"controller.{key}" for key in ("bandwidth", *own, "vertical", "attitude_lag"))


_TWENTY_POINTS = {
    "controller.law": "explicit",
    "learner.window": 20,
    "learner.inputs": ["position", "velocity", "attitude"],
    "learner.beta": 2.0,
}
_EXACT = _TWENTY_POINTS | {"learner.solver": "exact"}
_LEARNED = _tunable("max_gain", "smoothing", "thrust_lag")


def truncated(iterations: int, aware: bool) -> Settings:
    """Return the paper's learner: a few conjugate-gradient steps on 20 points.

    Args:
        iterations: How many steps.
        aware: Whether σ counts the unfinished computation.
    """
    return _TWENTY_POINTS | {
        "learner.solver": "cg",
        "learner.max_iterations": iterations,
        "learner.sigma": "split" if aware else "agnostic",
    }


CONTENDERS = {
    "nominal": Contender("Nominal", {"controller.law": "nominal"}, _tunable("gain")),
    "pid": Contender("PID", {"controller.law": "pid"}, _tunable("gain", "integral_gain")),
    "observer": Contender(
        "Disturbance observer", {"controller.law": "observer"}, _tunable("gain", "observer_time", "thrust_lag")
    ),
    "exact": Contender("Exact GP, 20 points", _EXACT, _LEARNED),
    "paper": Contender("The paper's method, i = 5", truncated(5, aware=True), _LEARNED),
    "explicit": Contender("The explicit law on the stream", {"controller.law": "explicit"}, _LEARNED),
    "l1": Contender("L1 adaptive, self-tuned", {"controller.law": "l1"}, ()),
    "indi": Contender("INDI, self-tuned", {"controller.law": "indi"}, ()),
    "ours": Contender("Ours, self-tuned", {"controller.law": "predictive"}, ()),
}

PROTOCOL = Contender("The paper's protocol", _EXACT | {"mission.rate": 10.0}, _LEARNED)
"""Its gains serve aware and agnostic alike. They are tuned with the exact solve, where the two agree."""

WEAK_FEEDBACK = {"controller.gain": 1 / 1.5, "learner.beta": 0.25}
"""Sontag's textbook gain of 1 N·s/m and a small β, so that σ and not the cap sets the feedback."""

OWN_LAW = {"controller.gain": 1 / 1.5, "controller.max_gain": 1e3, "learner.adapt": False}
"""Sontag's formula as the paper has it, with no cap, and hyperparameters that stay where `MAP` puts them."""

MAP = {"learner.noise_factor": (0.05, 1.0), "learner.lengthscale_factor": (0.5, 2.0, 8.0), "learner.beta": (0.25, 1, 4)}
"""What the paper does not state. Little noise and long lengthscales make conjugate gradients slow."""

_WIND = {"simulator.wind.field": 3.0, "simulator.wind.gust": 0.5}

SCENARIOS: dict[str, Settings] = {
    "slosh": {},
    "wind": _WIND,
    "drop": {"simulator.faults.payload_drop.at": 15.0},
    "throttled": {"learner.latency": 0.5},
}

REPORTED_FLIGHT = {"reference.duration": 20.0}

TUNING_FLIGHTS: dict[str, Settings] = {
    "rough": {"seed": 1_000_000, "reference.duration": 12.0, "simulator.faults.payload_drop.at": 14.0, **_WIND},
    "laggy": {"seed": 1_000_001, "reference.duration": 8.0, "simulator.faults.delay": 0.03},
}
"""On seeds that are never reported. The second keeps the gains from the edge of stability, as on a real link."""
