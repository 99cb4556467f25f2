import logging
import subprocess
import sys
import time
from importlib.metadata import version

import pytest

from compaware_cli import terminal

PROBE = """
import sys, typer
from compaware_cli.app import app, main
for args in [["--help"], ["--version"], *([name, "--help"] for name in typer.main.get_command(app).commands)]:
    try:
        main(args)
    except SystemExit as stop:
        assert stop.code == 0, args
print("loaded:", sorted({"torch", "numpy", "pymavlink"} & set(sys.modules)))
"""


def test_help_and_version_load_no_heavy_library():
    out = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, check=True).stdout
    assert f"compaware {version('gpytorch-compaware')}" in out
    assert out.endswith("loaded: []\n")


def test_an_unknown_command_is_bad_input(compaware):
    result = compaware("hover")
    assert result.code == 2
    assert "hover" in result.err


@pytest.mark.parametrize("show", [terminal.say, terminal.note, terminal.error, lambda s: terminal.table([s], [[s]])])
def test_users_text_is_printed_as_it_is(capsys, show):
    text = "[bold]a[/red] :smile: " + "long " * 40 + "end"
    show(text + "\x1b[2J")
    assert text + "\\x1b[2J" in "".join(capsys.readouterr())


def test_progress_without_a_terminal_prints_each_quarter_once(capsys):
    with terminal.progress("[Flying]") as advance:
        for done in range(101):
            advance(done, 100)
    assert capsys.readouterr().err.split("\n") == [*(f"[Flying]: {share}%" for share in (25, 50, 75, 100)), ""]


def test_what_the_library_logs_is_a_note_only_while_a_command_runs(compaware, capsys, monkeypatch):
    def log(*_):
        logging.getLogger("gpytorch_compaware.compiled").info("Compiling.")

    monkeypatch.setattr("compaware_flight.reports.build_report", log)
    assert compaware("report", "run").err == "note: Compiling.\n"
    log()
    assert not capsys.readouterr().err


def test_a_slow_start_without_a_terminal_says_so(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_SLOW_START", 0.0)
    printed, deadline = "", time.monotonic() + 30
    with terminal.progress("Checking"):
        while not printed.endswith("\n") and time.monotonic() < deadline:
            time.sleep(0.05)
            printed += capsys.readouterr().err
    assert printed == "Checking: starting\n"
