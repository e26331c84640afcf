"""How a kernel sees its arguments. Each class here may annotate a parameter of a kernel."""

from typing import Any, ClassVar

import numpy as np

from ..compiler.elements import Element
from ..compiler.native import Argument
from ..compiler.splicing import prefetch
from ..compiler.trace import DOUBLE, I64, LANES, SINGLES, VECTOR, WORDS, Memory, Number, Value
from ..groups.group import Group
from ..layout.grid import Grid, Place


class Real(Value):
    argument = Argument(np.float64)


class Integer(Value):
    argument = Argument(np.int64)


class Table(Memory):
    argument, item = Argument(np.int64, 1), I64


class Reals(Memory):
    argument, item = Argument(np.float64, 1), DOUBLE


class LinkReals(Memory):
    """One real number a link: [site, direction, lane]."""

    argument, item = Argument(np.float64, 3), VECTOR


class Lanes(Memory):
    """Any field over sites, as a row of vectors."""

    argument, item = Argument(np.float64, None), VECTOR


class LinkIntegers(Memory):
    """One integer a link: [site, direction, lane]."""

    argument, item = Argument(np.int64, 3), WORDS


class ElementField:
    """Elements on every site, or on those of one parity. Only `at` can reach a neighbour's."""

    argument: ClassVar[Argument] = Argument(np.float64, 4)
    item: ClassVar[Any] = VECTOR
    per_site: ClassVar[int] = 4
    is_half: ClassVar[bool] = False

    def __init__(self, memory: Memory, grid: Grid) -> None:
        self.memory, self._grid = memory, grid.wide() if self.item.count > LANES else grid
        self.kind, self.size = self.element(grid.group)

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        raise NotImplementedError

    def load(self, index: Number, mask: Value | None = None) -> Any:
        return self.kind.load(self.memory + index * self.size, self.size, mask)

    __getitem__ = load

    def written(self, index: Number) -> Memory:
        """The memory from this element on, for the caller to write into."""
        self._grid.note_write(self)
        return self.memory + index * self.size

    def __setitem__(self, index: Number, element: Element) -> None:
        element.store(self.written(index))

    def index(self, place: Place, slot: Number = 0, stack: Number = 0) -> Value:
        return self._grid.index(self, place.site, slot, stack)

    def address(self, place: Place, slot: Number = 0) -> Memory:
        """Of the element as it is stored: the caller applies the place's mask."""
        return self._grid.find(self, place, slot, 0)

    def prefetch(self, place: Place, slot: Number = 0, count: int = 1) -> None:
        """A CPU does not foresee reads that skip through memory. No ghost is sent for this."""
        index = self._grid.index(self, place.number, slot, 0)
        prefetch(self.memory + index * self.size, 0, count * self.size)

    def at(self, place: Place, slot: Number = 0, stack: Number = 0) -> Any:
        """`stack` counts the fields to skip, where several are stored end to end."""
        return self.kind.load(self._grid.find(self, place, slot, stack), self.size, place.mask)


class Links(ElementField):
    """One matrix a link, indexed by 4 * site + direction."""

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.link, group.link_size


class Algebra(ElementField):
    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, group.algebra_size


class Factors(ElementField):
    """One real number a link, where a neighbour's is needed: [site, direction, 1, lane]."""

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, 1


class Vectors(ElementField):
    """Colour vectors on one parity, indexed by site >> 1."""

    argument, per_site, is_half = Argument(np.float64, 3), 1, True

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.vector, group.vector_size


class SingleLinks(Links):
    argument, item = Argument(np.float32, 4), SINGLES


class Bundle:
    """Several arguments in a row, one for each of `views`, which a kernel sees as one object."""

    views: ClassVar[tuple[type, ...]]

    def __init__(self, *parts: Any) -> None:
        self.parts = parts


def in_single_precision(view: Any) -> Any:
    """The same view of fields that hold twice the lanes in single precision."""
    changes: dict[str, Any] = {}
    if issubclass(view, Bundle):
        changes = {"views": tuple(map(in_single_precision, view.views))}
    elif getattr(view, "item", None) == VECTOR:
        changes = {"argument": view.argument._replace(dtype=np.float32), "item": SINGLES}
    return type(view.__name__, (view,), changes | {"__module__": view.__module__})
