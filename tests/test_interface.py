"""docs/api.md is the list of public names. Programs written against it must keep working."""

import ast
import importlib
import inspect
import json
import re

import pytest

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


def arguments(name):
    """Return the argument names of our own code behind a public name: a function, or a class and its methods."""
    value = find(name)
    members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
    return {
        f"{name}.{member}".rstrip("."): list(inspect.signature(function).parameters)
        for member, function in members
        if (member == "__init__" or not member.startswith("_"))
        and inspect.isroutine(function)
        and (getattr(function, "__module__", None) or "").startswith(PACKAGES)
    }


@pytest.mark.parametrize("package", ["gpytorch_compaware", "gpytorch_compaware.policies", "compaware_control"])
def test_a_front_package_exports_just_what_is_listed(package):
    listed = {name.rpartition(".")[2] for name in PUBLIC if name.rpartition(".")[0] == package}
    assert set(importlib.import_module(package).__all__) == listed


def test_the_manual_and_the_examples_use_only_public_names():
    programs = [block.code for page in PAGES for block in blocks(page, "python")]
    programs += [path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py")]
    imports = [node for code in programs for node in ast.walk(ast.parse(code)) if isinstance(node, ast.ImportFrom)]
    used = {f"{node.module}.{each.name}" for node in imports if node.module.startswith(PACKAGES) for each in node.names}
    assert len(used) > 30 and used <= PUBLIC


def test_every_name_of_the_first_release_still_takes_its_arguments():
    now = {key: value for name in PUBLIC for key, value in arguments(name).items()}
    released = json.loads((ROOT / "tests/fixtures/interface_v1.json").read_text())
    assert {name: now.get(name, [])[: len(old)] for name, old in released.items()} == released
