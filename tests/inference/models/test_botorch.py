"""BoTorch changes GPyTorch's defaults when it is imported, so its programs run in a process of their own."""

from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.scripts import run


@pytest.mark.skipif(find_spec("botorch") is None, reason="BoTorch is not installed")
def test_real_botorch_programs_run_under_a_budget(tmp_path):
    programs = Path(__file__).with_name("botorch_programs.py")
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", str(programs)]
    code = f"import os, pytest; os.environ['PYTEST_ADDOPTS'] = ''; assert pytest.main({options!r}) == 0"
    run([(__file__, 0, "python", code)], tmp_path)
