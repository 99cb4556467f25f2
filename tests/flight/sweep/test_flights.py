"""Resuming and bookkeeping, with a flight that only writes its summary."""

import csv
import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from compaware_flight import runs
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import override
from compaware_flight.reports import build_report
from compaware_flight.sweep import load_sweep, run_flights, run_sweep, worker


@pytest.fixture
def flown(monkeypatch):
    seeds = []

    def fly(config, folder):
        seeds.append(config.seed)
        if config.seed == 13:
            raise ZeroDivisionError("=unlucky")
        fields = {"outcome": "completed", "seed": config.seed, "rmse": [0.03 * config.seed, 0.04 * config.seed, 0]}
        runs.write_summary(folder, "flight", fields)

    monkeypatch.setattr(worker, "fly", fly)
    return seeds


@pytest.fixture
def executor():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def seeded(config, *seeds):
    return {f"../seed {seed}": override(config, {"seed": seed}) for seed in seeds}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_crash_is_a_result_and_the_rest_go_on(hop, flown, executor, tmp_path):
    results = run_flights(seeded(hop, 1, 13, 2), tmp_path, executor=executor)
    assert [result.outcome for result in results] == ["completed", "crashed", "completed"]
    assert "ZeroDivisionError" in (results[1].folder / "traceback.txt").read_text()
    assert {result.folder.resolve().parent for result in results} == {tmp_path / "flights"}


def test_an_interrupted_sweep_resumes_without_flying_anything_it_stored(hop, flown, executor, tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_flights(seeded(hop, 1, 2, 3), tmp_path, executor=executor, progress=interrupt)
    executor.submit(flown.clear).result()
    stored, shown = len(list((tmp_path / "flights").iterdir())), []
    results = run_flights(seeded(hop, 1, 2, 3, 4), tmp_path, executor=executor, progress=lambda *at: shown.append(at))
    assert (stored, len(flown), shown) == (2, 2, [(2, 4), (3, 4), (4, 4)])
    assert [result.summary["seed"] for result in results] == [1, 2, 3, 4]


def test_on_a_full_disk_it_says_what_it_kept_and_later_resumes(flown, executor, tmp_path, monkeypatch):
    write, out = runs.write_atomically, tmp_path / "out"

    def fill_after_two(path, data):
        if out in path.parents and len(list(out.glob("flights/seed*"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, data)

    (tmp_path / "sweep.yaml").write_text("seeds: 3")
    sweep = load_sweep(tmp_path / "sweep.yaml")
    with monkeypatch.context() as patch:
        patch.setattr(runs, "write_atomically", fill_after_two)
        patch.setattr(runs.folder, "write_atomically", fill_after_two)
        with pytest.raises(FlightError, match=r"disk is full.* keeps 2 of 3 flights"):
            run_sweep(sweep, out, executor=executor)
    assert runs.read_summary(out)["outcomes"] == {"completed": 2, "not flown": 1}
    runs.write_summary(out / "flights/seed=0", "flight", {"outcome": "completed", "files_complete": False})
    executor.submit(flown.clear).result()
    assert run_sweep(sweep, out, executor=executor)[0].completion == "3 of 3"
    assert len(flown) == 2
    assert 0 in flown


def test_a_different_run_is_never_overwritten(hop, flown, executor, tmp_path):
    run_flights(seeded(hop, 1), tmp_path, executor=executor)
    before = contents(tmp_path)
    for other in (seeded(override(hop, {"mass": 2}), 1), seeded(hop, 2)):
        with pytest.raises(InputError, match="different sweep"):
            run_flights(other, tmp_path, executor=executor)
    with pytest.raises(InputError, match="not empty"):
        run_flights(seeded(hop, 1), tmp_path / "flights", executor=executor)
    assert contents(tmp_path) == before


def test_results_hold_student_intervals_and_keep_users_text_as_text(flown, executor, tmp_path):
    case = "=1+1 <script>$x^$"
    (tmp_path / "sweep.yaml").write_text(f"cases: {{'{case}': }}\ngrid: {{mass: [1]}}\nseeds: [1, 2, 6, 13]")
    (setting,) = run_sweep(load_sweep(tmp_path / "sweep.yaml"), tmp_path / "out", executor=executor)

    low, high = stats.ttest_1samp([0.05, 0.1, 0.3], 0).confidence_interval()
    assert setting.rmse == pytest.approx(((low + high) / 2, (high - low) / 2))
    with (tmp_path / "out/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["case"], row["rmse_x"]) for row in rows] == [(f"'{case}", x) for x in ("0.03", "0.06", "0.18", "")]
    html = build_report(tmp_path / "out").read_text()
    assert "<script>" not in html
    assert all(text in html for text in ("&lt;script&gt;", "3 of 4", "150.0 ± 328.6", "ZeroDivisionError"))
