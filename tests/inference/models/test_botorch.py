"""BoTorch changes GPyTorch's defaults when it is imported, so its programs run in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def test_real_botorch_programs_run_under_a_budget():
    programs = Path(__file__).with_name("botorch_programs.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", str(programs)]
    result = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "PYTEST_ADDOPTS": ""})
    if result.returncode:
        pytest.fail(result.stdout + result.stderr, pytrace=False)
