"""docs/api.md is the list of public names. Programs written against it must keep working."""

import ast
import importlib
import inspect
import json
import re
from itertools import zip_longest

import pytest
import yaml

from tests.test_docs import PAGES, ROOT, blocks

PACKAGES = ("gpytorch_compaware", "compaware_control", "compaware_flight", "compaware_cli")
PUBLIC = {
    f"{module}.{name}"
    for module, names in re.findall(
        r"^\| `([\w.]+)` \|(.*?)\|", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    for name in re.findall(r"`(\w+)`", names)
}


def find(name):
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def signatures(name):
    """Return the arguments of our own code behind a public name: a function, or a class and its methods."""
    value = find(name)
    members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
    return {
        f"{name}.{member}".rstrip("."): inspect.signature(function).parameters
        for member, function in members
        if (member == "__init__" or not member.startswith("_"))
        and inspect.isroutine(function)
        and (getattr(function, "__module__", None) or "").startswith(PACKAGES)
    }


def defaults(name):
    """Return how each argument behind a public name may be passed, and its default, as in `*rank=64`."""

    def describe(each):
        plain = isinstance(each.default, str | int | float | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        return "*" * (each.kind is each.KEYWORD_ONLY) + each.name + default

    return {key: [describe(each) for each in value.values()] for key, value in signatures(name).items()}


def attributes(name):
    """Return the public fields, properties, methods and enum members that our own classes give a public name."""
    ours = [each for each in getattr(find(name), "__mro__", ()) if each.__module__.startswith(PACKAGES)]
    names = {key for each in ours for key in (*vars(each), *inspect.get_annotations(each))}
    return {key for key in names if not key.startswith(("_", "model_"))}


@pytest.mark.parametrize("package", ["gpytorch_compaware", "gpytorch_compaware.policies", "compaware_control"])
def test_a_front_package_exports_just_what_is_listed(package):
    listed = {name.rpartition(".")[2] for name in PUBLIC if name.rpartition(".")[0] == package}
    assert set(importlib.import_module(package).__all__) == listed


def test_the_manual_and_the_examples_use_only_public_names():
    programs = [block.code for page in PAGES for block in blocks(page, "python")]
    programs += [path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py")]
    imports = [node for code in programs for node in ast.walk(ast.parse(code)) if isinstance(node, ast.ImportFrom)]
    used = {f"{node.module}.{each.name}" for node in imports if node.module.startswith(PACKAGES) for each in node.names}
    modules = {name.rpartition(".")[0] for name in PUBLIC}
    assert len(used) > 30 and used <= PUBLIC | modules


def test_every_name_of_the_first_release_still_takes_its_arguments():
    now = {key: list(value) for name in PUBLIC for key, value in signatures(name).items()}
    released = json.loads((ROOT / "tests/fixtures/interface_v1.json").read_text())
    assert {name: now.get(name, [])[: len(old)] for name, old in released.items()} == released


@pytest.mark.parametrize("fixture", ["defaults_v1.json", "release_0_2/defaults.json"])
def test_released_arguments_keep_their_defaults_and_new_ones_are_optional(fixture):
    now = {key: value for name in PUBLIC for key, value in defaults(name).items()}
    for name, old in json.loads((ROOT / "tests/fixtures" / fixture).read_text()).items():
        for before, after in zip_longest(old, now[name]):
            if before is None:
                assert "=" in after, f"{name} has a new argument without a default, {after}"
            else:  # An argument may become optional.
                assert before in (after, after.partition("=")[0]), name


def test_released_names_keep_their_fields_and_properties():
    released = json.loads((ROOT / "tests/fixtures/release_0_2/attributes.json").read_text())
    assert [f"{name}.{each}" for name, old in released.items() for each in set(old) - attributes(name)] == []


def test_the_version_is_stated_alike_everywhere():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert importlib.import_module("gpytorch_compaware").__version__ == citation["version"]
