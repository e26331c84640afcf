"""The command, with something done to its ranks: `python rigged.py NAME SETTINGS... COMMAND...`."""

import gc
import os
import signal
import sys
import tracemalloc
from contextlib import suppress

from mpi4py import MPI

from slhmc_cli.backend.layout import lattice
from slhmc_cli.cli.main import main
from slhmc_cli.execution import communicator
from slhmc_cli.execution.context import Context
from slhmc_cli.spec import runfile
from slhmc_cli.storage import parallel
from slhmc_cli.workflow import process

WORLD = MPI.COMM_WORLD


def killed(victim, countdown, *arguments):
    """The command, with a checkpoint at every trajectory, until a rank dies at some call."""
    process._CHECKPOINT_SECONDS = process._WORK_PER_SAVING = 0
    calls = iter(range(int(countdown)))

    def mortal(function):
        def call(*arguments):
            if WORLD.rank == int(victim) and next(calls, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments)

        return call

    for owner, name in [
        (os, "fsync"),
        (os, "replace"),
        (Context, "poll"),
        (parallel, "open_afresh"),
    ]:
        setattr(owner, name, mortal(getattr(owner, name)))
    command(*arguments)


def troubled(victim, trouble, *arguments):
    """The command, with one rank in trouble from its twentieth look at the signals on."""
    looks, poll = iter(range(20)), Context.poll

    def refuse(file):
        raise OSError(28, "No space left on device")

    def poll_with_trouble(context):
        if WORLD.rank == int(victim) and next(looks, None) is None:
            if trouble == "memory":
                raise MemoryError
            if trouble == "signal":
                os.kill(os.getpid(), signal.SIGTERM)
            parallel.flush_to_disk = refuse if trouble == "disk" else parallel.flush_to_disk
        poll(context)

    Context.poll, process._CHECKPOINT_SECONDS = poll_with_trouble, 0.1
    communicator._FAILURE_SECONDS = 2.0
    command(*arguments)


def peak_memory(*arguments):
    """Prints the most that any rank allocates, once a tiny run has loaded all the code."""
    runfile.LARGEST_FILE = 9999  # Its buffer is never touched, but would be counted.
    with suppress(SystemExit):
        command(*arguments, "--output", f"tiny-{WORLD.size}", "--set", "lattice.size=[4, 4, 4, 4]")
    gc.disable()  # Or else the peak would depend on when Python looks for garbage.
    tracemalloc.start()
    with suppress(SystemExit):
        command(*arguments, "--output", f"large-{WORLD.size}")
    peak = WORLD.reduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
    if WORLD.rank == 0:
        print(peak)


def as_if(size_class, *arguments):
    """The command, on a small lattice that is treated like one which has left the cache."""
    if size_class != "small":
        lattice.LARGE_BYTES, lattice.LEAN_FACTOR = 1, 1 if size_class == "lean" else 2**40
    command(*arguments)


def command(*arguments):
    sys.argv[1:] = arguments
    main()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
