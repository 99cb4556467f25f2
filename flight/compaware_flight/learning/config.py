"""Settings of the online learner."""

from pathlib import Path
from typing import Literal, get_args

from pydantic import Field, model_validator

from compaware_flight.files.section import Section

Input = Literal[
    "position", "velocity", "attitude", "time", "labels", "thrust", "motion",
    "command", "accelerometer", "slip", "drag", "drift",
]  # fmt: skip

FIRST_INPUTS: tuple[Input, ...] = get_args(Input)[:7]
"""The default inputs of version 0.1, which its configs and checkpoints hold."""

_LARGEST_EXACT_WINDOW = 2000


class LearnerConfig(Section):
    """The Gaussian process that forecasts the disturbance. The defaults do not depend on the vehicle's size."""

    rate: float = Field(default=10.0, ge=0.5, le=50)
    """How often the disturbance is measured as a label, in Hz."""

    inputs: tuple[Input, ...] = Field(default=get_args(Input), min_length=1)
    """What the forecaster of `explicit`, `socp` and replays reads."""

    solver: Literal["stream", "cg", "exact"] = "stream"
    """`stream` carries its work from label to label. `cg`, as in the paper, and `exact` solve each window afresh."""

    window: int = Field(default=2000, ge=1, le=20_000)
    """The most labels to keep."""

    rank: int = Field(default=64, ge=1, le=1024)
    """Actions that the stream keeps. The `predictive` law's map holds four times as many labels, and at least 256."""

    max_iterations: int = Field(default=0, ge=0)
    """Conjugate-gradient steps for each update: the whole solve for `cg`, extra work for `stream`."""

    time_budget: float | None = Field(default=None, gt=0)
    """The deadline of an update, in s. Work left undone widens the uncertainty."""

    adapt: bool = True
    """Whether hyperparameters follow the marginal likelihood of the newest labels."""

    noise_factor: float = Field(default=1.0, ge=1e-3, le=1e3)
    """Not for `predictive`: multiplies the standard deviation of the forecaster's initial noise."""

    lengthscale_factor: float = Field(default=1.0, ge=1e-3, le=1e3)
    """Not for `predictive`: multiplies the forecaster's initial lengthscales."""

    thrust_gain: bool = False
    """Whether the disturbance is learned as affine in the thrust. The `socp` law turns this on."""

    sigma: Literal["combined", "split", "agnostic"] = "combined"
    """σ is `combined`, `split` as in the paper, or `agnostic`, which is unsafe. The last two need the exact solve."""

    beta: float | None = Field(default=None, gt=0)
    """A fixed number of σ to hedge against. By default it is calibrated to `coverage`."""

    coverage: float = Field(default=0.95, gt=0, lt=1)
    """The share of labels that the calibrated bound should hold."""

    max_age: float = Field(default=5.0, gt=0)
    """How long a belief is used without a newer one, in s. The forecast then fades to the nominal model in 2 s."""

    checkpoint: Path | None = None
    """The checkpoint of an earlier flight or replay, to start from."""

    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """`predictive` only: where the autopilot's origin lies in the map's frame, in m, if it moves between flights."""

    device: str = Field(default="auto", pattern=r"(?i)^(auto|cpu|cuda(:\d+)?)$")
    """Where learning runs: `cpu`, `cuda`, `cuda:N`, or `auto` for the faster. Forecasts run on the CPU."""

    dtype: Literal["float32", "float64"] = "float64"
    """`float32` or `float64`, for the data, the hyperparameters and `cg`. The stream always works in float64."""

    latency: float = Field(default=0.0, ge=0)
    """Lockstep only: the simulated time an update takes, in s. Labels that pass meanwhile are lost, but the last."""

    @model_validator(mode="after")
    def _consistent(self) -> "LearnerConfig":
        if self.solver == "cg" and self.max_iterations == 0:
            raise ValueError("solver cg needs max_iterations of at least 1")
        if self.window > _LARGEST_EXACT_WINDOW and (self.solver == "exact" or self.sigma != "combined"):
            raise ValueError(f"an exact solve at each label needs a window of at most {_LARGEST_EXACT_WINDOW}")
        return self
