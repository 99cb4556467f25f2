SWEEP = """
set: {controller.law: pid, reference: {shape: hover, duration: 1, ramp: 0.5}, mission: {spool_time: 0, settle_time: 0}}
cases:
  "[bold]calm": {}
  takeover: {simulator.faults.takeover: {at: 0.5}, mission.landing_timeout: 1}
"""


def test_a_sweep_records_a_failed_flight_resumes_and_reports(compaware, tmp_path):
    (tmp_path / "sweep.yaml").write_text(SWEEP)
    first = compaware("sweep", "sweep.yaml", "--workers", 1, "--out", "out")
    assert first.code == 0
    assert [line.split()[:4] for line in first.out.splitlines()[2:4]] == [
        ["[bold]calm", "1", "of", "1"],
        ["takeover", "0", "of", "1"],
    ]
    flown = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/flights/*/flight.csv")}
    assert len(flown) == 2

    assert compaware("sweep", "out/config.yaml", "--out", "out").out == first.out
    assert {path: path.stat().st_mtime_ns for path in flown} == flown
    other = compaware("sweep", "sweep.yaml", "--set", "mass=2", "--out", "out")
    assert (other.code, other.err.count("\n")) == (2, 1)
    assert "different sweep" in other.err

    assert compaware("report", "out/flights/takeover,seed=0").code == 0
    assert ">takeover</span>" in (tmp_path / "out/flights/takeover,seed=0/report.html").read_text()


def test_a_bad_sweep_leaves_no_folder(compaware, tmp_path):
    result = compaware("sweep", "sweeps/laws", "--set", "lerner.window=3")
    assert (result.code, result.err) == (2, "error: unknown key 'lerner'; did you mean 'learner'?\n")
    assert not list(tmp_path.iterdir())
