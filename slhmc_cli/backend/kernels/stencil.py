"""A Dirac operator M as kernels see it, and the kernels that need no more than that."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

from ..compiler.trace import Value
from ..layout.grid import Grid
from .launch import Body, kernel
from .views import Bundle, Vectors, in_single_precision

Sitewise = Callable[[Value], Any]


class Stencil(Bundle, ABC):
    """`parts` are the operator's fields, as `views` lists them.

    Either product may first sweep the lattice into fields of its own. What it returns gives the
    result index by index, so that a solver can use each in the sweep that computes it.
    """

    # How the vectors that M acts on are seen.
    vectors: ClassVar[type[Vectors]] = Vectors
    # Whether solves add a shift to M†M; see `unshifted`.
    is_shifted: ClassVar[bool] = True

    def count(self, grid: Grid) -> Value:
        """The number of indices of a vector."""
        return grid.sites >> 1

    @abstractmethod
    def times(self, grid: Grid, source: Vectors) -> Sitewise:
        """M source."""

    @abstractmethod
    def adjoint_times(self, grid: Grid, source: Vectors) -> Sitewise:
        """M† source."""


@cache
def unshifted(stencil: type[Stencil]) -> type[Stencil]:
    """For a solve with one shift of zero, which then reads one field less."""
    members = {"is_shifted": False, "__module__": stencil.__module__}
    return type(f"{stencil.__name__}Unshifted", (stencil,), members)


class SingleStencil(Stencil):
    """As an annotation, the stencil in single precision."""


class SingleVectors(Vectors):
    """As an annotation, its vectors in single precision."""


def stencil_kernel(body: Body) -> Callable[..., Callable[..., float]]:
    """A kernel that is written once for all stencils. Call the result with one to get its own.

    A second stencil is for the iterations in single precision, if they apply another.
    """

    @cache
    def for_stencil(
        stencil: type[Stencil], single: type[Stencil] | None = None
    ) -> Callable[..., float]:
        meanings = {
            Stencil: stencil,
            Vectors: stencil.vectors,
            SingleStencil: in_single_precision(single or stencil),
            SingleVectors: in_single_precision(stencil.vectors),
        }
        return kernel(body, (stencil, single) if single else stencil, meanings)

    return for_stencil


def _store(grid: Grid, out: Vectors, count: Value, result: Sitewise) -> None:
    for index in grid.sweep(count):
        out[index] = result(index)


@stencil_kernel
def multiply(grid: Grid, out: Vectors, source: Vectors, stencil: Stencil) -> None:
    _store(grid, out, stencil.count(grid), stencil.times(grid, source))


@stencil_kernel
def multiply_adjoint(grid: Grid, out: Vectors, source: Vectors, stencil: Stencil) -> None:
    _store(grid, out, stencil.count(grid), stencil.adjoint_times(grid, source))


@stencil_kernel
def vector_dot(grid: Grid, left: Vectors, right: Vectors, stencil: Stencil) -> Value:
    """Re ψ†χ."""
    return grid.total(stencil.count(grid), lambda index: left[index].dot(right[index]))
