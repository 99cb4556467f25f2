"""Shorthands for the config keys of faults."""

from itertools import groupby

import pytest

both_autopilots = pytest.mark.parametrize("firmware", ["px4", "arducopter"])

MOCAP = {"mocap.source": "simulator"}


def fault(name, value, firmware="px4"):
    return {f"simulator.faults.{name}": value, "simulator.firmware": firmware}


def modes(history):
    """Return the modes that the armed vehicle went through, after ours."""
    return [name for name, _ in groupby(truth.mode_name for truth in history if truth.armed)][1:]
