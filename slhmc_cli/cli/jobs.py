"""A command as one rank of an MPI job. However the job ends, one rank says so."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import EXPECTED, explained
from .output import complain

if TYPE_CHECKING:
    from ..execution.cluster import Cluster
    from ..execution.context import Context


def _abort(cluster: "Cluster", error: BaseException) -> None:
    """The others cannot be reached. Their checkpoints are safe at any moment."""
    if isinstance(error, EXPECTED):
        complain(explained(error))
    else:
        traceback.print_exception(error)
    time.sleep(0.2)  # A launcher drops the output that it has not passed on by then.
    cluster.abort(getattr(error, "exit_status", 1))


@contextmanager
def joined(join: bool | None, split: int, context: "Context") -> Iterator["Cluster"]:
    """The body runs on each lattice's leader, and only the root goes on after it."""
    from ..execution.cluster import Cluster
    from ..execution.context import Stranded

    cluster, status = Cluster(join, context, split), 0
    try:
        if context.ranks.is_root:
            with cluster.together():
                yield cluster
        else:
            context.follow()
    except EXPECTED as error:
        status = explained(error).exit_status
        if cluster.is_root:
            cluster.leave(status)
            raise
    except BaseException as error:
        if cluster.is_parallel:
            _abort(cluster, (isinstance(error, Stranded) and error.__cause__) or error)
        raise
    status = cluster.leave(status)
    if not cluster.is_root:
        sys.exit(status)


@contextmanager
def leading(join: bool | None, split: int, context: "Context") -> Iterator[None]:
    """For a command with one lattice. The body runs on the root, and spare ranks only wait."""
    with joined(join, split, context) as cluster:
        if cluster.is_root:
            yield


def only_to_split(split: int) -> bool | None:
    """The `join` of a command whose tasks otherwise work alone."""
    return None if split > 1 else False
