"""Run folders of format version 1 stay usable. The fixtures stand for users' files: never regenerate them."""

import shutil
from pathlib import Path

import pytest

from compaware_flight import runs
from gpytorch_compaware.archive import load_archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
SWEEPS = ["sweep_v1", "release_0_2/sweep"]


@pytest.fixture(params=["run_v1", "release_0_2/run"])
def stored(tmp_path, request):
    return shutil.copytree(FIXTURES / request.param, tmp_path / "stored")


def test_it_rebuilds_its_report(compaware, stored):
    assert runs.read_summary(stored)["version"] == 1
    assert compaware("report", stored).code == 0
    assert "Tracking RMSE" in (stored / runs.REPORT).read_text(encoding="utf-8")


def test_it_replays(compaware, stored, tmp_path):
    assert compaware("replay", stored, "--out", "replayed").code == 0
    assert runs.read_summary(tmp_path / "replayed")["labels"] > 40


def test_its_config_flies_again_warm_from_its_checkpoint(compaware, stored, tmp_path):
    assert compaware("fly", stored / runs.CONFIG, "--set", f"learner.checkpoint={stored}", "--out", "warm").code == 0
    before, after = (
        len(load_archive(folder / runs.CHECKPOINT)["samples"][0]) for folder in (stored, tmp_path / "warm")
    )
    assert after > 1.5 * before


@pytest.mark.parametrize(
    ("name", "text"),
    [(name, "Against the last label") for name in ("replay_v1", "release_0_2/replay")]
    + [(name, "1 of 1") for name in SWEEPS],
)
def test_other_kinds_of_run_rebuild_their_reports(compaware, tmp_path, name, text):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    assert compaware("report", folder).code == 0
    assert text in (folder / runs.REPORT).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_resumes_from_its_own_config_without_flying_again(compaware, tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "sweep")
    (flight,) = (folder / "flights").glob(f"*/{runs.SUMMARY}")
    before = flight.read_bytes()
    assert compaware("sweep", folder / runs.CONFIG, "--out", folder).code == 0
    assert flight.read_bytes() == before


def test_a_run_of_a_users_own_loop_among_moving_barriers_reports_and_replays(compaware, tmp_path):
    folder = shutil.copytree(FIXTURES / "run_own_loop", tmp_path / "stored")
    assert compaware("report", folder).code == 0
    assert "closest approach" in (folder / runs.REPORT).read_text(encoding="utf-8")
    assert compaware("replay", folder, "--out", "replayed").code == 0
    assert runs.read_summary(tmp_path / "replayed")["labels"] > 20
