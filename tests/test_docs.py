"""The manual and the examples are run as a reader would run them.

| block | check |
|---|---|
| `python`, `sh` | run in order, in one namespace and one empty folder for each page |
| `yaml`, `yaml sweep` | loaded as a flight's or a sweep's config |
| `console` | needs hardware, a user's file or minutes: its `compaware` commands are only parsed |
"""

import re
import shlex
import textwrap
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
import typer

from compaware_cli.app import app
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config
from compaware_flight.sweep import load_sweep
from tests import scripts

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(.*)\n((?:.*\n)*?)\1```$", re.MULTILINE)
SETUP = re.compile(r"^\S*\b(make|pip|git) ", re.MULTILINE)  # what CI has done itself to get here
LANGUAGES = {"python", "sh", "yaml", "yaml sweep", "console", "", "text", "bibtex", "json"}  # the site draws no math


class Block(NamedTuple):
    page: str
    line: int
    language: str
    code: str


def blocks(page, *languages):
    text = page.read_text(encoding="utf-8")
    found = [
        Block(str(page), text.count("\n", 0, fence.start()) + 1, fence[2].strip(), textwrap.dedent(fence[3]))
        for fence in FENCE.finditer(text)
    ]
    return [block for block in found if block.language in languages or not languages]


def runnable(page):
    return [block for block in blocks(page, "python", "sh") if block.language != "sh" or not SETUP.search(block.code)]


def every(*languages):
    return [pytest.param(block, id=f"{page.name}:{block.line}") for page in PAGES for block in blocks(page, *languages)]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def skip_without_its_packages(code):
    signs = {"differentiable=True": "cvxpylayers", "from botorch": "botorch", "from rotorpy": "rotorpy"}
    for sign, package in signs.items():
        if sign in code and find_spec(package) is None:
            pytest.skip(f"{package} is not installed")


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_ends_in_a_plot(example, tmp_path):
    code = example.read_text(encoding="utf-8")
    skip_without_its_packages(code)
    scripts.run([Block(str(example), 0, "python", code)], tmp_path)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda path: path.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    skip_without_its_packages("".join(block.code for block in runnable(page)))
    scripts.run(runnable(page), tmp_path)


@pytest.mark.parametrize("block", every("yaml", "yaml sweep"))
def test_a_config_loads(block, tmp_path):
    (path := tmp_path / "config.yaml").write_text(block.code, encoding="utf-8")
    assert load_sweep(path).points if block.language == "yaml sweep" else load_config(FlightConfig, path)


@pytest.mark.parametrize("block", [each for each in every("console") if "compaware " in each.values[0].code])
def test_a_command_that_cannot_run_here_parses(block):
    for line in re.findall(r"^\$ (?:\S*/)?compaware ([^|&>\n]*)", block.code.replace("\\\n", " "), re.MULTILINE):
        command, words = typer.main.get_command(app), shlex.split(line, comments=True)
        while isinstance(command, typer.core.TyperGroup) and not words[0].startswith("-"):
            command = command.commands[words.pop(0)]
        with suppress(typer.Exit):  # --help and --version
            command.make_context("compaware", words)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere_and_no_block_escapes_its_check(page):
    for link in re.findall(r"\]\((?![a-z]+:)([^) ]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    assert {block.language for block in blocks(page)} <= LANGUAGES
