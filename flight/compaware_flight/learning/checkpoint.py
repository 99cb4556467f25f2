"""The file from which a later flight starts warm: tensors and plain values, in `torch.save`'s archive."""

import copy
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from compaware_control import CalibratedBound
from compaware_flight.errors import InputError
from compaware_flight.files import FORMAT_VERSION, check_version
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.config import FIRST_INPUTS, LearnerConfig
from compaware_flight.learning.kernel_prior import ChangePrior, KernelPrior
from compaware_flight.learning.prior import Prior
from compaware_flight.runs import CHECKPOINT, write_atomically
from gpytorch_compaware.archive import load_archive

Lags = tuple[tuple[float, ...], tuple[float, ...]]
"""The total, the delay and the spread of the attitude's lag and of the thrust's, in s."""

_CHANGE_INPUTS = ["rate of change"]
"""Stands for `learner.inputs` in the checkpoint of the `predictive` law, whose rows are always the same."""
_MASS_TOLERANCE = 0.1  # as much as another battery or a light load; more suggests another vehicle
_LARGEST = 2**30
"""In bytes. The largest window and rank need 0.7 of it."""


@dataclass(frozen=True)
class Checkpoint:
    """What a learner knows.

    Attributes:
        hyperparameters: The `state_dict` of its prior.
        calibration: The control loop's running figures.
        samples: The belief's `n × d` inputs, `3 × n` targets and `3 × n × i` root.
        lags: Those found by the `predictive` law. The forecaster's checkpoint has none.
        origin: The `learner.origin` of the flight that wrote it, in m. The inputs' positions have it added.
    """

    hyperparameters: dict[str, Tensor]
    calibration: Calibration
    samples: tuple[Tensor, Tensor, Tensor]
    lags: Lags | None = None
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)


def write_checkpoint(path: Path, checkpoint: Checkpoint, config: LearnerConfig, mass: float) -> None:
    """Replace the file atomically.

    Args:
        path: The file.
        checkpoint: What to store.
        config: The settings that it was made with.
        mass: Nominal mass in kg.
    """
    content = {
        "version": FORMAT_VERSION,
        "mass": float(mass),
        "settings": _settings(config, forecaster=checkpoint.lags is None),
        "hyperparameters": checkpoint.hyperparameters,
        "calibration": asdict(checkpoint.calibration),
        "samples": checkpoint.samples,
    }
    if checkpoint.lags is not None:
        content["lags"] = [[float(value) for value in lag] for lag in checkpoint.lags]
        content["origin"] = list(config.origin)
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def read_checkpoint(path: Path, config: LearnerConfig, mass: float, prior: KernelPrior | None = None) -> Checkpoint:
    """Return the checkpoint in a file, or in a run's folder.

    Args:
        path: The file or the folder.
        config: The settings that it must have been made with.
        mass: The nominal mass in kg, likewise.
        prior: The prior that must take its hyperparameters. By default the forecaster's.

    Raises:
        InputError: If it is missing, damaged, of a newer format, or made for another vehicle, law or kernel.
    """
    path = path / CHECKPOINT if path.is_dir() else path
    content = _read_archive(path)
    with _parsing(path, content):
        prior = Prior(config) if prior is None else copy.deepcopy(prior)
        _require_match(path, content, config, mass, prior)
        return _checked(content, prior)


def read_map(path: Path) -> Checkpoint | None:
    """Return the checkpoint in a file or a run's folder, if there is one of the `predictive` law with its own kernel.

    Raises:
        InputError: If it is damaged or of a newer format.
    """
    path = path / CHECKPOINT if path.is_dir() else path
    if not path.exists():
        return None
    content, prior = _read_archive(path), ChangePrior()
    with _parsing(path, content):
        is_map = "lags" in content and content["hyperparameters"].keys() == prior.state_dict().keys()
        return _checked(content, prior) if is_map else None


@contextmanager
def _parsing(path: Path, content: dict[str, Any]) -> Iterator[None]:
    """Check the version, and take any failure to make sense of the content as damage."""
    check_version(content.get("version"), path)
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the checkpoint {path} is damaged: {type(error).__name__}: {error}") from error


def holds_forecaster(path: Path) -> bool:
    """Return whether a checkpoint is the forecaster's, as a replay's is, and not the `predictive` law's.

    Args:
        path: A checkpoint, or the run folder that holds one.

    Raises:
        InputError: If it is missing or damaged.
    """
    return "lags" not in _read_archive(path / CHECKPOINT if path.is_dir() else path)


def with_stored_inputs(config: LearnerConfig) -> LearnerConfig:
    """Return a config whose default inputs are replaced by `FIRST_INPUTS`, if its checkpoint was made with those.

    Args:
        config: The learner's settings. With no checkpoint, or with other inputs than the default, they stay as they
            are.

    Raises:
        InputError: If the checkpoint is missing or damaged.
    """
    path = config.checkpoint
    if path is None or config.inputs != LearnerConfig().inputs:
        return config
    settings = _read_archive(path / CHECKPOINT if path.is_dir() else path).get("settings")
    first = isinstance(settings, dict) and settings.get("inputs") == sorted(FIRST_INPUTS)
    return config.model_copy(update={"inputs": FIRST_INPUTS}) if first else config


def _settings(config: LearnerConfig, forecaster: bool) -> dict[str, Any]:
    """Return the settings that give a row its meaning."""
    if not forecaster:
        return {"inputs": _CHANGE_INPUTS, "rate": config.rate, "thrust_gain": False}
    return {"inputs": sorted(set(config.inputs)), "rate": config.rate, "thrust_gain": config.thrust_gain}


def _read_archive(path: Path) -> dict[str, Any]:
    try:
        content = load_archive(path, _LARGEST)
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged or is not a checkpoint: {error.__cause__}") from error
    if not isinstance(content, dict) or "hyperparameters" not in content:
        raise InputError(f"{path} is damaged or is not a checkpoint")
    return content


def _require_match(path: Path, content: dict[str, Any], config: LearnerConfig, mass: float, prior: KernelPrior) -> None:
    forecaster = "lags" not in content
    if forecaster == isinstance(prior, ChangePrior):
        law = "explicit or socp" if forecaster else "predictive"
        raise InputError(f"the checkpoint {path} suits only a flight with controller.law = {law}")
    for key, wanted in _settings(config, forecaster).items():
        if (stored := content["settings"][key]) != wanted:
            raise InputError(
                f"the checkpoint {path} was made with learner.{key} = {stored}, but this run has {wanted}"
                + (" (the socp law turns it on); make one with the same setting" if key == "thrust_gain" else "")
            )
    if not abs(content["mass"] - mass) <= _MASS_TOLERANCE * mass:
        raise InputError(f"the checkpoint {path} was made for a mass of {content['mass']:g} kg, not {mass:g} kg")
    if content["hyperparameters"].keys() != prior.state_dict().keys():
        raise InputError(f"the checkpoint {path} is damaged, or was made with another kernel")


def _checked(content: dict[str, Any], prior: KernelPrior) -> Checkpoint:
    figures, lags = content["calibration"], content.get("lags")
    prior.load_state_dict(content["hyperparameters"])
    calibration = Calibration(**{**figures, "bound": CalibratedBound(**figures["bound"])})
    inputs, targets, root = content["samples"]
    if not len(inputs) or inputs.shape[1] != prior.width or not targets.shape == root.shape[:-1] == (3, len(inputs)):
        raise ValueError("the shapes of the belief disagree")
    x, y, z = map(float, content.get("origin", Checkpoint.origin))  # Earlier releases wrote none.
    numbers = [torch.tensor([x, y, z]), inputs, targets, root, prior.noise, *prior.parameters()]
    numbers.append(torch.from_numpy(calibration.volatility))
    if not all(tensor.isfinite().all() for tensor in numbers):
        raise ValueError("some numbers are not finite")
    if lags is not None:
        attitude, thrust = (tuple(map(float, lag)) for lag in lags)
        if not all(0 <= delay < total < 10 and 0 <= spread < 10 for total, delay, spread in (attitude, thrust)):
            raise ValueError("the lags are not plausible")
        lags = attitude, thrust
    return Checkpoint(content["hyperparameters"], calibration, (inputs, targets, root), lags, (x, y, z))
