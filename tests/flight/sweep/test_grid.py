import pytest

from compaware_flight.errors import InputError
from compaware_flight.files import dump_config, preset_names
from compaware_flight.sweep import load_sweep


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "sweep.yaml").write_text(text)
        return load_sweep(tmp_path / "sweep.yaml", overrides)

    return load


def flights(sweep):
    return {name: config for point in sweep.points for name, config in point.flights.items()}


def test_every_case_is_flown_at_every_point_with_every_seed(load, tmp_path):
    (tmp_path / "lab.yaml").write_text("mass: 2\nreference: {width: 1, period: 9}")
    sweep = load(
        "base: lab.yaml\nset: {reference.width: 3}\nseeds: [4, 7]\n"
        "cases: {pid: {controller.law: PID}, ours: }\ngrid: {learner: {window: [20, 1e3]}}",
        "reference.period=11",
    )
    configs = flights(sweep).values()
    assert [(c.controller.law, c.learner.window, c.seed) for c in configs] == [
        (law, window, seed) for law in ("pid", "predictive") for window in (20, 1000) for seed in (4, 7)
    ]
    assert {(c.mass, c.reference.width, c.reference.period) for c in configs} == {(2, 3, 11)}
    assert sweep.points[0].values == {"case": "pid", "learner.window": 20}

    (tmp_path / "lab.yaml").unlink()
    assert flights(load(dump_config(sweep.config))) == flights(sweep)


def test_a_waypoint_file_travels_inside_the_configs(load, tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,0,0,1\n5,1,0,1\n")
    (config,) = flights(load("grid: {reference.file: [path.csv]}")).values()
    assert (config.reference.file, config.reference.waypoints) == (None, ((0, 0, 0, 1), (5, 1, 0, 1)))


@pytest.mark.parametrize("name", [name for name in preset_names() if name.startswith("sweeps/")])
def test_presets_load_and_take_overrides(name):
    assert all(len(point.flights) == 2 for point in load_sweep(name, ["seeds=2"]).points)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {learner.windw: [1]}", "did you mean 'learner.window'"),
        ("grid: {learner.window: [20, -1]}", "at learner.window=-1"),
        ("grid: {learner.window: 20}", "list of values"),
        ("grid: {learner.window: [20, 20]}", "twice"),
        ("grid: {seed: [1, 2]}", "under seeds"),
        ("seeds: []", "0 flights"),
        ("seeds: 9000\ngrid: {mass: [1, 2]}", "18,000 flights"),
        ("base: nothing.yaml", "nothing.yaml"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_flight(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
