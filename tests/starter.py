"""Starts `python -m slhmc_cli` as the fork of a process that has imported Numba already.

Importing it is half of a small command's time. Nothing of slhmc itself is imported beforehand.
"""

import atexit
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import cache
from itertools import cycle
from pathlib import Path


@cache
def _servers():
    """Two, so that successive commands differ in the order of their sets."""
    from slhmc_cli.execution.limits import ONE_BLAS_THREAD

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, env = [sys.executable, __file__], os.environ | ONE_BLAS_THREAD
    servers = [subprocess.Popen(command, env=env, **pipes) for _ in range(2)]
    for server in servers:
        atexit.register(server.communicate)
    return cycle(servers)


def run(arguments, timeout, cwd="."):
    server = next(_servers())
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"{folder}/{name}" for name in ("stdout", "stderr")]
        order = arguments, str(Path(cwd).resolve()), dict(os.environ), outputs, timeout
        print(json.dumps(order), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        return subprocess.CompletedProcess(
            arguments, status, *(Path(name).read_text() for name in outputs)
        )


def _become_command(arguments, cwd, environment, outputs, timeout):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, name in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(name, os.O_RDWR | os.O_CREAT), number)
    sys.argv[1:], sys.path[0] = arguments, cwd
    signal.alarm(timeout)
    runpy.run_module("slhmc_cli", run_name="__main__", alter_sys=True)
    sys.exit()


if __name__ == "__main__":
    import gc

    import numba.core.registry  # noqa: F401
    import pydantic  # noqa: F401
    import rich.table  # noqa: F401
    import scipy.optimize  # noqa: F401
    import typer  # noqa: F401

    gc.freeze()
    for line in sys.stdin:
        if not (child := os.fork()):
            _become_command(*json.loads(line))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
