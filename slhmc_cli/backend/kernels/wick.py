"""Contractions of a propagator's columns, site by site, and the step of Gaussian smearing.

A column is [site, spin, colour, real and imaginary part] on all sites.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from ..compiler.elements import Cell, Element
from ..compiler.trace import Value, Variable, loop, vector, when
from ..groups.group import Group
from ..groups.matrix import Complex, sum_of_products
from ..layout.grid import Grid, Place
from .launch import kernel
from .views import Integer, Lanes, Links, Real, Reals, Table, Vectors


def _inner(left: list[Complex], right: list[Complex]) -> Complex:
    return sum_of_products(((a, -b), other) for (a, b), other in zip(left, right, strict=True))


def _determinant(a: list[Complex], b: list[Complex], c: list[Complex]) -> Complex:
    minors = (
        sum_of_products([(b[j], c[k]), ((-b[k][0], -b[k][1]), c[j])])
        for j, k in [(1, 2), (2, 0), (0, 1)]
    )
    return sum_of_products(zip(a, minors, strict=True))


def _contract(
    grid: Grid,
    out: Lanes,
    columns: Lanes,
    width: Integer,
    starts: Table,
    places: Table,
    factors: Reals,
    count: Integer,
    *,
    quarks: int,
) -> None:
    """out[site, k] = Re Σ factor · u†v, or with det(u, v, w), for k below `count`.

    The terms of k begin at `starts[k]`. `places` says where their colour vectors are on the first
    site, and each site is `width` further on.
    """
    product: Callable[..., Complex] = _inner if quarks == 2 else _determinant
    for site in grid.sweep(grid.sites):
        for k in loop(0, count):
            total = Variable(vector(0.0))
            for term in loop(starts[k], starts[k + 1]):
                vectors = (
                    columns + (site * width + places[term * quarks + j]) for j in range(quarks)
                )
                colors = range(grid.group.colors)
                real, imaginary = product(
                    *([(v[2 * c], v[2 * c + 1]) for c in colors] for v in vectors)
                )
                total.add(real * factors[2 * term] - imaginary * factors[2 * term + 1])
            out[site * count + k] = total.get()


contract = {quarks: kernel(_contract, quarks=quarks) for quarks in (2, 3)}


class _Column(Vectors):
    is_half = False

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, group.vector_size


class _SpinorColumn(_Column):
    per_site = 4


def _diffuse(
    grid: Grid,
    out: _Column,
    source: _Column,
    links: Links,
    is_active: Table,
    rate: Real,
    *,
    hop: int,
) -> None:
    """out = (1 + rate · Δ) source on the active sites, with the spatial Laplacian of this hop."""
    group = grid.group

    def carried(place: Place, direction: Value, is_back: bool, spin: Value, length: int) -> Any:
        if not length:
            return group.to_vector(source.at(place, spin))
        there = grid.step(place, direction + 4 * is_back)
        link = links.at(there, direction).dagger if is_back else links.at(place, direction)
        return link @ carried(there, direction, is_back, spin, length - 1)

    for site in grid.sweep(grid.sites):
        with when(is_active[site] > 0):
            here = Place(site)
            for spin in loop(0, source.per_site):
                total = Cell(Element([0.0] * source.size))
                for mu in loop(0, 3):
                    both = carried(here, mu, False, spin, hop) + carried(here, mu, True, spin, hop)
                    total.add(group.from_vector(both))
                index = out.index(here, spin)
                out[index] = source[index] * (1.0 - rate * 6.0) + total.get() * rate


@cache
def diffuse(has_spin: bool) -> Callable[..., float]:
    """Staggered quarks hop two sites, and so keep their taste."""
    view = _SpinorColumn if has_spin else _Column
    return kernel(_diffuse, view, {_Column: view}, hop=1 if has_spin else 2)
