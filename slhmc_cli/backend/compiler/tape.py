"""Kernel calls, recorded once and repeated without the Python that led to them.

On a small lattice that Python costs a third as much as the kernels. A replay is right only while
the recorded function would make the same calls, and has no effect but theirs.
"""

from collections.abc import Callable
from typing import Any

Calls = list[tuple[Callable[..., Any], tuple[Any, ...]]]


class _OtherBranchError(Exception):
    """A replay has met a result on which the recorded function would have acted differently."""


def _insist(condition: Callable[..., bool], *arguments: Any) -> None:
    if not condition(*arguments):
        raise _OtherBranchError


class Tape:
    def __init__(self) -> None:
        # None unless a recording is under way and still valid.
        self.calls: Calls | None = None
        # A count that conditions may add to. A failed replay takes back what it added.
        self.tally = 0

    def holds(self, condition: Callable[..., bool], *arguments: Any) -> bool:
        """How a recorded function branches on a kernel's result. Only the true branch is kept."""
        if not condition(*arguments):
            self.calls = None
            return False
        if self.calls is not None:
            self.calls.append((_insist, (condition, *arguments)))
        return True

    def repeater(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], None]:
        """`function(*arguments)`, replayed from its second call on. A failed replay starts over."""
        recorded: Calls | None = None

        def repeat() -> None:
            nonlocal recorded
            if recorded is not None:
                tally = self.tally
                try:
                    for call, its_arguments in recorded:
                        call(*its_arguments)
                    return
                except _OtherBranchError:
                    self.tally = tally
            self.calls = []
            try:
                function(*arguments)
            finally:
                recorded, self.calls = self.calls, None

        return repeat
