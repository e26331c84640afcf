"""Working memory. It is borrowed and given back, so all who need some for a moment share it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..groups.group import Field


@dataclass(slots=True)
class _Block:
    # In double precision, and its two halves in single.
    views: tuple[Any, ...]
    stack: int
    # What its last borrower has left in it.
    label: object = None


class Workspace:
    def __init__(self, allocate: Callable[[int], Field]) -> None:
        """`allocate` gives so many fields of links, end to end."""
        self._allocate = allocate
        self.free: dict[int, list[_Block]] = defaultdict(list)

    def take(self, stack: int) -> _Block:
        if free := self.free[stack]:
            block = free.pop()
            block.label = None
            return block
        field = self._allocate(stack)
        return _Block((field, *np.split(field.view(np.float32), 2)), stack)

    def take_labelled(self, label: object) -> _Block | None:
        """The field that was given back with this label, unless it has been lent out since."""
        free = self.free[1]
        found = [k for k, block in enumerate(free) if label and block.label is label]
        return free.pop(found[0]) if found else None

    def give_back(self, block: _Block, label: object = None) -> None:
        """With a label, it is the last to be lent out again."""
        block.label, free = label, self.free[block.stack]
        free.insert(0 if label else len(free), block)


class Loan:
    """`fields` hold anything at first. They are given back by `release`, or as a `with` ends."""

    __slots__ = "_blocks", "_workspace", "fields"

    def __init__(self, workspace: Workspace, stacks: Sequence[int], is_single: bool) -> None:
        self._workspace, self._blocks = workspace, list(map(workspace.take, stacks))
        self.fields: list[Field] = [block.views[is_single] for block in self._blocks]

    def __enter__(self) -> list[Field]:
        return self.fields

    def release(self, *_: Any) -> None:
        while self._blocks:
            self._workspace.give_back(self._blocks.pop())

    __exit__ = release
