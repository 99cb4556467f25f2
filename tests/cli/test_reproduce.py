import json


def test_the_pendulum_is_never_overestimated_and_nearly_reached_at_full_budget(compaware, tmp_path):
    result = compaware("reproduce", "pendulum", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    aware = {run["iterations"]: run["level"] for run in summary["runs"] if run["aware"]}
    assert result.code == 0 and (tmp_path / "pendulum.png").read_bytes().startswith(b"\x89PNG")
    assert "data:image/png;base64" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{aware[100]:.4f}" in result.out
    assert 0.0241 < summary["true_level"] < 0.0243 and 0.039 < summary["prior_level"] < 0.041
    assert aware[5] < 0.9 * 0.0242 <= aware[100] and max(aware.values()) < summary["true_level"]


def test_the_scalar_study_reports_its_shares_beside_the_papers(compaware, tmp_path):
    result = compaware("reproduce", "scalar", "--draws", 2, "--out", tmp_path)
    shares = json.loads((tmp_path / "summary.json").read_text())["shares"]
    aware = {
        row["iterations"]: row["median"] for row in shares if (row["data"], row["method"]) == ("explored", "aware")
    }
    assert result.code == 0 and "99.7%" in result.out and (tmp_path / "scalar.png").exists()
    assert aware[4] < aware[25] and 0.9 < aware[25] <= 1
    assert not any(row["too_large"] for row in shares if row["method"] == "proved")


def test_an_earlier_run_is_not_overwritten(compaware, tmp_path):
    (tmp_path / "summary.json").write_text("kept")
    assert compaware("reproduce", "pendulum", "--out", tmp_path).code == 2
    assert (tmp_path / "summary.json").read_text() == "kept"
