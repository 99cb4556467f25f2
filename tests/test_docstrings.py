"""Every public function documents its arguments and its result, and every example in a docstring runs."""

import ast
import doctest
import importlib
import re

import pytest

from tests.test_docs import ROOT
from tests.test_interface import PUBLIC, find

FOLDERS = (
    "gpytorch_compaware",
    "control/compaware_control",
    "flight/compaware_flight",
    "studies/compaware_studies",
    "cli/compaware_cli",
)
SOURCES = {
    ".".join(path.relative_to((ROOT / folder).parent).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
}


def omissions(node, name, class_docstring=""):
    """Yield what the docstrings of a function, or of a class and its methods, leave out."""
    text = ast.get_docstring(node) or ""
    if isinstance(node, ast.ClassDef):
        for method in node.body:
            if isinstance(method, ast.FunctionDef) and (
                method.name[0] != "_" or method.name in ("__init__", "__call__")
            ):
                yield from omissions(method, f"{name}.{method.name}", text if method.name.startswith("__") else "")
        return
    text += "\n" + class_docstring
    arguments = [each.arg for each in (*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs)]
    for argument in arguments:
        if argument not in ("self", "cls") and not re.search(rf"^ +{argument}:", text, re.MULTILINE):
            yield f"{name}: {argument}"
    is_property = any("property" in ast.unparse(each) for each in node.decorator_list)
    if node.returns and ast.unparse(node.returns) != "None" and not is_property and not re.search("Return|Yield", text):
        yield f"{name}: its result"


def test_every_public_name_documents_its_arguments_and_result():
    missing = []
    for name in sorted(PUBLIC):
        value = find(name)
        if path := SOURCES.get(getattr(value, "__module__", None)):
            nodes = [
                node for node in ast.parse(path.read_text("utf-8")).body if getattr(node, "name", 0) == value.__name__
            ]
            missing += [omission for node in nodes for omission in omissions(node, name)]
    assert not missing, "\n".join(missing)


@pytest.mark.parametrize("module", [name for name, path in SOURCES.items() if ">>> " in path.read_text("utf-8")])
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert attempted and not failed
