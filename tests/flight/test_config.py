"""The presets and docs/configuration.md follow the schema. Run this file as a script to rewrite the page's tables."""

import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
from pydantic_core import to_jsonable_python

from compaware_flight.config import FlightConfig
from compaware_flight.files import dump_config, load_config, override, preset_names
from compaware_flight.files.section import Section
from compaware_flight.mission.flight import resolve
from compaware_flight.mission.plan import make_plan
from compaware_flight.runs.columns import FLIGHT_COLUMNS

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"


def rows(section, prefix=""):
    """Yield the key, default and meaning of every setting."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if f"{prefix}{name}" == "log.columns":
            names = ", ".join(f"`{each}`" for each in type(value).model_fields)
            yield "log.columns.NAME", "NAME", f"The file's own name for each of {names}."
            continue
        if isinstance(value, Section):
            yield from rows(value, f"{prefix}{name}.")
            continue
        meaning = " ".join(field.description.split())
        choices = [f"`{choice}`" for choice in get_args(field.annotation) if get_origin(field.annotation) is Literal]
        if not all(choice in meaning for choice in choices):
            meaning += f" One of {', '.join(choices)}."
        yield prefix + name, json.dumps(to_jsonable_python(value)).replace('"', ""), meaning


def key_tables():
    tables = {}
    for key, default, meaning in rows(FlightConfig()):
        tables.setdefault(key.split(".")[0] if "." in key else "Top level", []).append(
            f"| `{key}` | `{default}` | {meaning} |\n"
        )
    return "".join(
        f"### {name}\n\n| key | default | meaning |\n|---|---|---|\n{''.join(lines)}\n"
        for name, lines in tables.items()
    )


def test_the_page_has_every_key_with_its_default():
    documented = re.findall(r"^\| `([\w.]+)` \| `(.*?)` \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert dict(documented) == {key: default for key, default, _ in rows(FlightConfig())}


def test_the_page_on_runs_has_every_column():
    text = PAGE.with_name("reports.md").read_text(encoding="utf-8")
    assert [name for name in FLIGHT_COLUMNS if f"`{name}`" not in text and f"`{name[:-1]}x..z`" not in text] == []


def test_a_gain_that_is_not_set_reads_as_its_default_and_stays_unset_in_a_file(tmp_path):
    unset, given = FlightConfig(), override(FlightConfig(), {"controller.bandwidth": 2.0})
    assert (unset.controller.bandwidth, unset.controller.gain, unset.controller.attitude_lag) == (2.0, 1.5, 0.2)
    assert unset != given and len({each.controller for each in (unset, given, FlightConfig())}) == 2
    for config, law in [(unset, "predictive"), (given, "explicit")]:
        (tmp_path / "config.yaml").write_text(dump_config(config), encoding="utf-8")
        brief = FlightConfig.model_validate_json(config.model_dump_json(exclude_defaults=True))
        for copy in (load_config(FlightConfig, tmp_path / "config.yaml"), override(config, {"seed": 1}), brief):
            assert resolve(copy).controller.law == law
    assert override(given, {"controller.bandwidth": None}) == unset


def test_the_default_preset_is_the_default():
    assert load_config(FlightConfig, "default") == FlightConfig()


@pytest.mark.parametrize("name", [name for name in preset_names() if "/" not in name])
def test_a_preset_can_be_flown_and_is_listed(name):
    assert make_plan(resolve(load_config(FlightConfig, name))).route.duration > 0
    assert f"`{name}`" in PAGE.read_text(encoding="utf-8")


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").split("### Top level")[0] + key_tables()[:-1], encoding="utf-8")
