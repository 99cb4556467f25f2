import re
from pathlib import Path
from typing import Annotated, Literal

import pytest
from pydantic import Field, PositiveInt

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import dump_config, load_config, override
from compaware_flight.files.section import Section
from compaware_flight.runtime.extras import import_extra
from compaware_flight.sweep.grid import SweepConfig


class Learner(Section):
    window: PositiveInt = 20
    noise: float = 0.1
    solver: Literal["stream", "cg", "off"] = "stream"
    beta: float | Literal["calibrated"] = 2.0
    adapt: bool = False
    checkpoint: Path | None = None


class Cut(Section):
    kind: Literal["link_cut"]
    at: float


class Delay(Section):
    kind: Literal["delay"]
    seconds: float


class Config(Section):
    name: str = "flight"
    gains: tuple[float, float, float] = (1.0, 1.0, 1.0)
    learner: Learner = Learner()
    faults: tuple[Annotated[Cut | Delay, Field(discriminator="kind")], ...] = ()


CLEAN = "learner:\n  window: 10\n  noise: 0.01\n  solver: cg\nfaults:\n  - {kind: link_cut, at: 3}\n"
EXPECTED = Config(learner=Learner(window=10, noise=0.01, solver="cg"), faults=[Cut(kind="link_cut", at=3)])


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(Config, path, overrides)

    return load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.upper(),
        CLEAN.replace("0.01", "1e-2"),
        CLEAN.replace("10", "010"),
        CLEAN.replace("link_cut", "Link-Cut"),
        CLEAN.replace("\n", " \t\r\n\r\n"),
        CLEAN.replace(" ", "\u00a0"),
        "format_version: 1\n" + CLEAN,
        *(CLEAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
        ("# tilt in °\n" + CLEAN).encode("cp1252"),
    ],
)
def test_other_spellings_give_the_same_config(load, content):
    assert load(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("learner: {windw: 3}", "unknown key 'learner.windw'; did you mean 'learner.window'"),
        ("window: 3", "did you mean 'learner.window'"),
        ("zzz: 3", "the keys here are name, gains"),
        ("name: a\nname: b", "line 2: the key 'name' is already set on line 1"),
        ("name: a\nNAME: b", "'name' is set twice"),
        ("learner: {window: -1}", r"learner.window: should be greater than 0 \(got -1\)"),
        ("learner: {noise: .nan}", "learner.noise: should be a finite number"),
        ("learner: {noise: true}", "learner.noise: should be a number"),
        ("learner:\n  noise: 0,5", "decimal point"),
        ("learner:\n\tnoise: 1", "line 2.*not tabs"),
        ("learner: {window: 2 noise: 1}", "line 1.*put a comma between entries"),
        ("learner:\n    window: 2\n  noise: 1", "line 3.*indented alike"),
        ('name: "C:\\data"', "line 1.*single ones around a backslash"),
        ("name: a\nlearner.window:3\ngains: []", "a space after the colon"),
        ("faults: [{kind: delay}]", "faults.0.seconds: is missing"),
        ("faults: [{at: 3}]", "^faults.0: needs a kind: link_cut or delay$"),
        ("faults:\n- # later", "^faults.0: needs a kind: link_cut or delay$"),
        ("faults: [{kind: dely}]", "kind should be link_cut or delay .*did you mean 'delay'"),
        ("faults: [{kind: delay, seconds: 1, at: 3}]", "^faults.0.at: is no key of a delay, which has kind, seconds$"),
        ("faults:\n  kind: delay", "^faults: should be a list, .*each entry after a dash"),
        ("gains: [1]", r"^gains: should list 3 values \(got \[1\]\)$"),
        ("gains: [1, 2, 3, 4]", "^gains: should list at most 3 values"),
        ("learner: 3", "^learner: should be a group of settings"),
        ("learner: {window: 2.5}", "should be a whole number"),
        ("learner: {window: }", "^learner.window: should be a whole number but has no value$"),
        ("learner: {solver: strem}", "should be stream, cg or off .*did you mean 'stream'"),
        ("learner: {beta: big}", r"^learner.beta: should be a number, or calibrated \(got 'big'\)$"),
        ("learner: {adapt: 7}", "should be true or false"),
        ("\n", "is empty"),
        ("My flight\nname: a", "title"),
        ("- 1", "key: value"),
        ("format_version: 2", "newer"),
        ("name: café".encode("cp1252"), "UTF-8"),
        ("name: !!python/name:os.getcwd", "line 1"),
        ("\nname: !!bool maybe", "line 2: 'maybe' is not a valid !!bool"),
        ("name: !!int [1]", "line 1.*not a valid !!int"),
        ("name: !!float ''", "line 1.*not a valid !!float"),
        ("name: !!timestamp soon", "line 1: the tag !!timestamp"),
        ("name: !!map a", "line 1"),
        ("? [a]\n: 1", "line 1"),
        ('name: "\\UFFFFFFFF"', "YAML"),
        ('learner: {checkpoint: "a\\0"}', "learner.checkpoint.*not a usable path"),
        ("learner: {checkpoint: ~nobody-at-all/a}", "not a usable path"),
        pytest.param("gains: " + "[" * 200 + "]" * 200, "nested beyond", id="nested"),
        ("faults: &loop [*loop]", "limit"),
        pytest.param("[" * 5000, "YAML", id="deep"),
        pytest.param("#" * 1_100_000, "over the limit of 1 MB", id="large"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_list_whose_entries_are_all_commented_out_is_empty(load):
    assert load("faults:\n# - {kind: link_cut, at: 3}\n").faults == load(CLEAN, "faults=").faults == ()


def dotted_keys(values):
    for key, value in values.items():
        yield key
        yield from (f"{key}.{inner}" for inner in dotted_keys(value if isinstance(value, dict) else {}))


@pytest.mark.parametrize("model", [FlightConfig, SweepConfig])
def test_no_slip_at_any_key_is_told_in_pydantics_words(model):
    jargon = re.compile(
        "Input|a valid|tuple|Tuple|dictionary|instance|discriminator|validation|pattern|Value error|None[ )]"
    )
    refusals = 0
    for key in dotted_keys(model().model_dump(mode="json")):
        for value in ("x y", -1e99, None, [], [[1, "x"]], [{}], {1: []}):
            try:
                override(model(), {key: value})
            except InputError as error:
                refusals += 1
                assert not jargon.search(str(error)), (key, value)
    assert refusals > 20


def test_overrides_change_only_their_keys(load):
    config = load(CLEAN, "Learner.Solver=off", "learner.adapt=yes", "gains=[1, 2e0, 3]", "learner.beta=CALIBRATED")
    assert config.learner == Learner(window=10, noise=0.01, solver="off", adapt=True, beta="calibrated")
    assert config.gains == (1, 2, 3)
    with pytest.raises(InputError, match="KEY=VALUE"):
        load(CLEAN, "learner.window")


def test_a_path_is_relative_to_where_it_was_written(load, tmp_path):
    assert load("learner: {checkpoint: a.npz}").learner.checkpoint == tmp_path / "a.npz"
    assert load("# all defaults", "learner.checkpoint=a.npz").learner.checkpoint == Path.cwd() / "a.npz"


@pytest.mark.parametrize("name", ["plain", "1e3", "null", "TRUE", "a: b", "é", "a\u2212b"])
def test_a_dumped_config_loads_back(load, name):
    config = override(EXPECTED, {"name": name, "learner.noise": 1e-9})
    assert (config.name, config.learner.noise, config.learner.window) == (name, 1e-9, 10)
    assert load(dump_config(config)) == config


def test_a_config_that_a_run_wrote_may_be_larger_than_a_users(load):
    config = override(EXPECTED, {"name": "x" * 1_100_000})
    assert load(dump_config(config)) == config


def test_an_unknown_source_is_told_from_a_preset():
    with pytest.raises(InputError, match="neither a config file nor a preset"):
        load_config(Config, "nothing-of-the-kind")


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(InputError, match=r'pip install "\.\[cluster\]"'):
        import_extra("a_module_that_is_not_installed", extra="cluster")
