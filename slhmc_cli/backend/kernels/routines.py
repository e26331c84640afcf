"""The interpreter's routines for single matrices and numbers. An item starts with its result."""

from typing import Any

from ..compiler.elementary import FUNCTIONS
from ..compiler.elements import Cell, Dual, Element, apply_linear, value_of
from ..compiler.trace import (
    DOUBLE,
    I32,
    I64,
    Memory,
    Value,
    across_lanes,
    builder,
    choose,
    loop,
    reals,
    sqrt,
    vector,
    when,
)
from ..groups.group import Group, taylor_degree
from ..layout.grid import Grid
from .interpreter import Site
from .launch import kernel
from .views import Integer, Lanes, Real


def load_shifted(site: Site, item: Memory, is_matrix: bool) -> None:
    """The item goes on with a table of places, and then two fields: the own one, and the ghosts'.

    Each is its entry on the board, a first byte, and the bytes of a row.
    """
    place, lanes = Memory.at_address(item[1], I32)[site.number], reals().count
    row, sites = place >> (lanes.bit_length() - 1), site.setting.sites
    field = item + choose(row < sites, 2, 5)
    start = Memory.at_address(site.setting.board, I64)[field[0]] + field[1]
    source = Memory.at_address(start + choose(row < sites, row, row - sites) * field[2], reals())
    Element.load(source, site.size(is_matrix), place & (lanes - 1)).store(site.at(item[0]))


def term(
    site: Site, item: Memory, form: str, left: bool, right: bool, is_scaled: bool, adds: bool
) -> None:
    """One term of a sum, from two operands and a coefficient. `left` and `right` are daggers."""
    out, first, second = site.at(item[0]), item[1], item[2]
    if form == "product" and not is_scaled:
        site.matrix(first, left).store_product(out, site.matrix(second, right), adds)
        return
    formulas: dict[str, Any] = {
        "matrix": lambda: site.matrix(first, left),
        "number": lambda: Element([site.at(first)[0]]),
        "product": lambda: site.matrix(first, left) @ site.matrix(second, right),
        "scaled": lambda: site.matrix(second, right) * site.at(first)[0],
        "times": lambda: Element([site.at(first)[0] * site.at(second)[0]]),
        "inner": lambda: Element([site.matrix(first, left).inner(site.matrix(second, right))]),
    }
    result = Element(formulas[form]().parts)
    if is_scaled:
        result = result * vector(item[3].reinterpreted(DOUBLE))
    (Element.load(out, len(result)) + result if adds else result).store(out)


def constant(site: Site, item: Memory, is_matrix: bool, real: int, imaginary: int) -> None:
    """A number, or that multiple of the unit matrix."""
    value = site.group.scalar(complex(real, imaginary)) if is_matrix else Element([float(real)])
    value.store(site.at(item[0]))


def weight(site: Site, item: Memory) -> None:
    site.at(item[0])[0] = Memory.at_address(site.setting.weights, reals().element)[item[1]]


def function(site: Site, item: Memory, name: str) -> None:
    site.at(item[0])[0] = FUNCTIONS[name](site.at(item[1])[0])


def traceless(site: Site, item: Memory) -> None:
    site.group.traceless(site.matrix(item[1])).store(site.at(item[0]))


def rotation(site: Site, item: Memory) -> None:
    """exp(Q) for Q in the algebra."""
    site.group.exp(site.matrix(item[1])).store(site.at(item[0]))


def rotation_slope(site: Site, item: Memory) -> None:
    """exp(−Q) times the derivative of exp at Q along A, with both in the algebra."""
    both = site.group.exp(Dual(site.matrix(item[1]), site.matrix(item[2])))
    site.group.traceless(both.value.dagger @ both.tangent).store(site.at(item[0]))


def _jet(site: Site, item: Memory, order: int) -> Any:
    """The first operand + ε₁ the second + ε₂ the third and so on, as duals within duals."""
    jet, zero = site.matrix(item[1]), site.group.scalar(0)
    for depth in range(order):
        direction, zeros = site.matrix(item[2 + depth]), zero
        for _ in range(depth):
            direction, zeros = Dual(direction, zeros), Dual(zeros, zeros)
        jet = Dual(jet, direction)
    return jet


def _store_highest(site: Site, item: Memory, jet: Any) -> None:
    while isinstance(jet, Dual):
        jet = jet.tangent
    jet.store(site.at(item[0]))


def exponential(site: Site, item: Memory, order: int) -> None:
    """A derivative of exp at any matrix, along any others."""
    one, degree = site.group.scalar(1), taylor_degree() + order

    def series(small: Any) -> Any:
        factor, result = Cell(small), Cell(small * (1 / degree) + one)
        for k in loop(1, degree):
            result.set((factor.get() @ result.get()) * (1.0 / (degree - k).as_real()) + one)
        return result.get()

    _store_highest(site, item, site.group.exp(_jet(site, item, order), series))


def _count_failures(site: Site, is_singular: Value) -> None:
    with when((count := across_lanes(is_singular, Value.__add__)) > 0.0):
        counter = Memory.at_address(site.setting.failures, I64).pointer
        builder().atomic_rmw("add", counter, builder().fptosi(count.llvm, I64), "monotonic")


def nearest_in_group(site: Site, item: Memory, keeps_phase: bool) -> None:
    nearest = site.group.unitarize if keeps_phase else site.group.project
    result, is_singular = nearest(site.matrix(item[1]))
    result.store(site.at(item[0]))
    _count_failures(site, is_singular)


def projection_slope(site: Site, item: Memory) -> None:
    site.group.project_pullback(*(site.matrix(item[k]) for k in (1, 2, 3))).store(site.at(item[0]))


def _nearly_unitary(group: Group, jet: Any) -> Any:
    if group.colors > 2:
        return group.unitarize(jet)[0]
    scale = 1.0 / sqrt(value_of(jet).dot(value_of(jet)))
    return apply_linear(lambda part: part * scale, jet)


def polar_derivative(site: Site, item: Memory, order: int) -> None:
    """Of z (z†z)^(-1/2). Once the value is right, each step doubles the orders that are."""
    result = Cell(_nearly_unitary(site.group, _jet(site, item, order)))
    for _ in loop(0, (order if site.group.colors == 2 else order - 1).bit_length()):
        result.set(site.group.polar_step(result.get())[0])
    _store_highest(site, item, result.get())


@kernel
def spread_means(grid: Grid, out: Lanes, numbers: Lanes, count: Integer, volume: Real) -> None:
    """Of numbers that are stored in fields of links: each becomes its mean over the lattice."""
    width = 4 * grid.group.link_size
    for k in loop(0, count):
        first = k // width * (grid.sites - 1) * width + k
        mean = grid.total(grid.sites, lambda site, at=first: numbers[site * width + at]) / volume  # type: ignore[misc]
        for site in grid.sweep(grid.sites):
            out[site * width + first] = mean
