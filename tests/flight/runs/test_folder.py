import json

import numpy as np
import pytest

from compaware_flight import runs
from compaware_flight.errors import InputError


def test_default_folders_never_collide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {runs.new_folder(None, "flight") for _ in range(5)}
    assert len(folders) == 5
    assert all(folder.is_dir() and folder.parent.name == "runs" for folder in folders)


def test_an_earlier_run_is_never_overwritten(tmp_path):
    folder = runs.new_folder(tmp_path / "a" / "b", "flight")
    runs.write_summary(folder, "flight", {})
    with pytest.raises(InputError, match="not empty"):
        runs.new_folder(folder, "flight")


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="taken"):
        runs.new_folder(tmp_path / "taken", "flight")


def test_a_summary_is_strict_json(tmp_path):
    written = runs.write_summary(tmp_path, "flight", {"rmse": np.array([1.0, np.nan]), "count": np.int64(3)})
    assert written == runs.read_summary(tmp_path) == {"version": 1, "kind": "flight", "rmse": [1.0, None], "count": 3}
    assert [path.name for path in tmp_path.iterdir()] == [runs.SUMMARY]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (None, "not a run folder"),
        ("{", "damaged"),
        ("[]", "format version should be"),
        (json.dumps({"version": 2}), "upgrade"),
    ],
)
def test_an_unusable_summary_is_refused_with_its_reason(tmp_path, text, reason):
    if text is not None:
        (tmp_path / runs.SUMMARY).write_text(text)
    with pytest.raises(InputError, match=reason):
        runs.read_summary(tmp_path)
