"""Runs a reader's program in a process of its own, without importing torch again for each.

The processes are forked from a server that has imported only other people's libraries, and has run nothing. So a
program still imports this project itself, and sees no setting, seed or compiled loop that a test has left. BoTorch is
not among those libraries, because importing it changes GPyTorch's defaults.
"""

import gc
import multiprocessing
import multiprocessing.forkserver
import os
import shlex
import subprocess
import sys
from pathlib import Path

LIBRARIES = [
    *("torch", "torch._dynamo", "gpytorch", "lightning", "mujoco", "pydantic.main", "pytest", "typer", "jinja2"),
    *("numba", "numba.np.linalg", "numba.np.arraymath", "numba.typed.typeddict", "numba.cpython.randomimpl"),
    *("scipy.interpolate", "scipy.signal", "scipy.stats", "matplotlib.pyplot", "pymavlink.dialects.v20.all"),
]


def fork_server():
    """Return the multiprocessing context of that server, which starts at the first call."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    multiprocessing.forkserver.ensure_running()
    return context


def run(blocks, folder):
    """Run each `(file, line, language, code)` in order, in `folder`. The Python blocks share one namespace."""
    process = fork_server().Process(target=_run, args=([tuple(block) for block in blocks], folder))
    process.start()
    try:
        process.join()
    finally:
        process.kill()
    assert process.exitcode == 0, (folder / ".output").read_text(encoding="utf-8", errors="replace")


def _run(blocks, folder):
    import matplotlib
    import torch

    gc.freeze()  # A pass over the libraries' objects would also copy every page that they share with the server.
    os.chdir(folder)
    output = os.open(".output", os.O_WRONLY | os.O_CREAT)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.environ.update(PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]), OMP_NUM_THREADS="1")
    torch.set_num_threads(1)
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    for file, line, language, code in blocks:
        if language == "sh":
            for command in code.replace("\\\n", " ").splitlines():
                _shell(command)
        else:
            exec(compile("\n" * line + code, file, "exec"), namespace)


def _shell(command):
    """Run one line. A `compaware` command is called in this process, which has its libraries already."""
    words = shlex.split(command, comments=True)
    if words[:1] != ["compaware"]:
        subprocess.run(["sh", "-ec", command], check=True)
        return
    from compaware_cli.app import main

    try:
        main(words[1:])
    except SystemExit as stop:
        assert stop.code == 0, command
