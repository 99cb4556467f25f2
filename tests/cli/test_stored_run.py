"""A run folder of format version 1 stays usable. The fixture stands for users' files: never regenerate it."""

import shutil
from pathlib import Path

import pytest

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config
from compaware_flight.learning.checkpoint import read_checkpoint


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run_v1", tmp_path / "stored")


def test_it_rebuilds_its_report(compaware, stored):
    assert runs.read_summary(stored)["version"] == 1
    assert compaware("report", stored).code == 0
    assert "Tracking RMSE" in (stored / runs.REPORT).read_text(encoding="utf-8")


def test_it_replays(compaware, stored, tmp_path):
    assert compaware("replay", stored, "--out", "replayed").code == 0
    assert runs.read_summary(tmp_path / "replayed")["labels"] > 40


def test_its_config_flies_again_warm_from_its_checkpoint(compaware, stored, tmp_path):
    assert compaware("fly", stored / runs.CONFIG, "--set", f"learner.checkpoint={stored}", "--out", "warm").code == 0
    config = load_config(FlightConfig, stored / runs.CONFIG)
    before, after = (
        len(read_checkpoint(folder / runs.CHECKPOINT, config.learner, config.mass).samples[0])
        for folder in (stored, tmp_path / "warm")
    )
    assert after > 1.5 * before
