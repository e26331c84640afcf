"""At either end of a trajectory the links stand still, and several actions need the same work.

Work that has been `done` there need not be done again. A result must be the same to the bit either
way, since a resumed run has none to reuse.
"""

from collections.abc import Hashable

import numpy as np

from ...ranks import Ranks
from ..compiler.tape import Tape
from ..groups.group import Field


class Standstill:
    def __init__(self, tape: Tape, ranks: Ranks) -> None:
        self._tape, self._ranks = tape, ranks
        self._links: Field | None = None
        # For each piece of memory, what it holds of those links.
        self._results: dict[Hashable, Hashable] = {}

    def begin(self, links: Field) -> None:
        """The caller will not change these links without an `end`."""
        self._links = links
        self._results.clear()

    def end(self) -> None:
        self._links = None

    def assign(self, links: Field, source: Field) -> None:
        """Copy and `begin`. If that changes nothing, the present standstill goes on."""
        is_same = links is self._links and np.array_equal(links, source)
        if not all(self._ranks.gather(is_same)):
            np.copyto(links, source)
            self.begin(links)

    def forget(self, memory: Hashable) -> None:
        self._results.pop(memory, None)

    def holds(self, memory: Hashable, links: Field, work: Hashable) -> bool:
        """`work` is all that decides the result besides the links, or None if that is unknown.

        If the answer is no, the caller overwrites that memory and then says `done`.
        """
        if links is self._links and work is not None and self._results.get(memory) == work:
            self._tape.calls = None  # A replay would leave the work out on other links too.
            return True
        self.forget(memory)
        return False

    def done(self, memory: Hashable, links: Field, work: Hashable) -> None:
        self._results[memory] = work if links is self._links else None
        if self._tape.calls is not None:
            self._tape.calls.append((self.done, (memory, links, work)))
