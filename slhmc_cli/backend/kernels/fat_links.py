"""The fat and the long links of improved staggered quarks, and their pullbacks.

For a field X on the links of direction μ, T_ν X is the sum of its two staples across ν, with thin
links at their sides. The weights are those of each link, 3-, 5- and 7-staple and Lepage path. With
A_ν = T_ν U, and ν, ρ, σ the three directions across μ, Horner's rule gives

    F = (c1 − 6 cL) U + Σ_σ T_σ Z_σ,
    Z_σ = c3 U + c5 (A_ν + A_ρ) + c7 (T_ρ A_ν + T_ν A_ρ) + cL A_σ.

That is 48 products a link, where the paths one by one take 420. Of T_σ A_σ, the two paths that turn
back at once are U itself, so the thin links must be unitary. One μ is done at a time, so A and Z
need one field of links each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..compiler.elements import Cell
from ..compiler.splicing import row_of
from ..compiler.trace import Memory, Value, loop, when
from ..layout.grid import Grid, Place
from .launch import kernel
from .views import Links, Real, Reals

Middle = Callable[[Place], Any]

# How many turns from μ the two other directions are, for each number of turns to the first.
_OTHER_TURNS = [(0, 0), (2, 3), (1, 3), (1, 2)]


def _along(field: Links, direction: Value) -> Middle:
    return lambda place: field.at(place, direction)


def _add(field: Links, here: Place, direction: Value, matrix: Any) -> None:
    index = field.index(here, direction)
    field[index] = field[index] + matrix


@dataclass
class _Paths:
    """Those that take one step along μ."""

    grid: Grid
    links: Links
    weights: Memory
    mu: Value

    def sites(self) -> Iterator[Place]:
        for site in self.grid.sweep(self.grid.sites):
            yield Place(site)

    def across(self) -> Iterator[tuple[Value, Value, Value]]:
        """Each direction across μ, with the two others."""
        for turn in loop(1, 4):
            second, third = ((self.mu + other) & 3 for other in row_of(_OTHER_TURNS, turn))
            yield (self.mu + turn) & 3, second, third

    def orderings(self) -> Iterator[tuple[Value, Value, Value]]:
        """All six of the directions across μ, unless the 7-staples have no weight."""
        with when(self.weights[3] * self.weights[3] > 0.0):
            for first, second, third in self.across():
                for swap in loop(0, 2):
                    shift = (third - second) * swap
                    yield first, second + shift, third - shift

    def staples(self, here: Place, nu: Value, middle: Middle) -> Any:
        """T_ν X."""
        step, side = self.grid.step, _along(self.links, nu)
        upper = side(here) @ (middle(step(here, nu)) @ side(step(here, self.mu)).dagger)
        # Multiplied in the lanes of the site below, where two of its three links are.
        below = step(here, nu + 4)
        base = below.unswapped
        lower = side(base).dagger @ (middle(base) @ side(step(base, self.mu)))
        return upper + lower.swapped(below.mask)

    def side_gradient(self, here: Place, nu: Value, left: Middle, right: Middle) -> Any:
        """The gradient of ⟨left, T_ν right⟩ for the thin link of direction ν."""
        step, side = self.grid.step, _along(self.links, nu)
        above, far = step(here, nu), side(step(here, self.mu))
        ahead = left(here) @ (far @ right(above).dagger) + right(here) @ (far @ left(above).dagger)
        behind = step(here, self.mu + 4)
        base = behind.unswapped
        above, near = step(base, nu), side(base)
        rest = left(base).dagger @ (near @ right(above)) + right(base).dagger @ (near @ left(above))
        return ahead + rest.swapped(behind.mask)

    def first_level(self, out: Links, here: Place, source: Links) -> None:
        """A, with the source in place of the middle link."""
        for nu, _, _ in self.across():
            out[out.index(here, nu)] = self.staples(here, nu, _along(source, self.mu))

    def second_level(self, out: Links, here: Place, first: Links, start: Any) -> None:
        """Z, with `start` in place of c3 U."""
        _, _, five, seven, lepage = (self.weights[k] for k in range(5))
        for sigma, nu, rho in self.across():
            level = (first.at(here, nu) + first.at(here, rho)) * five
            out[out.index(here, sigma)] = level + first.at(here, sigma) * lepage + start
        for sigma, nu, rho in self.orderings():
            _add(out, here, sigma, self.staples(here, rho, _along(first, nu)) * seven)

    def third_level(self, here: Place, source: Links, second: Links) -> Any:
        total = Cell(source.at(here, self.mu) * (self.weights[0] - self.weights[4] * 6.0))
        for sigma, _, _ in self.across():
            total.add(self.staples(here, sigma, _along(second, sigma)))
        return total.get()


@kernel
def fatten(grid: Grid, out: Links, links: Links, a: Links, z: Links, weights: Reals) -> None:
    """out = F. `a` and `z` are working memory."""
    for mu in loop(0, 4):
        paths = _Paths(grid, links, weights, mu)
        for here in paths.sites():
            paths.first_level(a, here, links)
        for here in paths.sites():
            paths.second_level(z, here, a, links.at(here, mu) * weights[1])
        for here in paths.sites():
            out[out.index(here, mu)] = paths.third_level(here, links, z)


@kernel
def fatten_pullback(
    grid: Grid,
    out: Links,
    links: Links,
    gradient: Links,
    a: Links,
    z: Links,
    z_gradient: Links,
    a_gradient: Links,
    weights: Reals,
) -> None:
    """out += Ū, given F̄. T_ν is its own transpose, so Z̄ is made as A is, and Ā as Z is."""
    for mu in loop(0, 4):
        paths, thin = _Paths(grid, links, weights, mu), _along(links, mu)
        for here in paths.sites():
            paths.first_level(a, here, links)
            paths.first_level(z_gradient, here, gradient)
        for here in paths.sites():
            paths.second_level(z, here, a, thin(here) * weights[1])
            paths.second_level(a_gradient, here, z_gradient, thin(here) * 0.0)
            for sigma, nu, rho in paths.orderings():
                sides = paths.side_gradient(here, rho, _along(z_gradient, sigma), _along(a, nu))
                _add(out, here, rho, sides * weights[3])
        for here in paths.sites():
            _add(out, here, mu, paths.third_level(here, gradient, a_gradient))
            for nu, _, _ in paths.across():
                _add(out, here, mu, z_gradient.at(here, nu) * weights[1])
                outer = paths.side_gradient(here, nu, _along(gradient, mu), _along(z, nu))
                inner = paths.side_gradient(here, nu, _along(a_gradient, nu), thin)
                _add(out, here, nu, outer + inner)


@kernel
def lengthen(grid: Grid, out: Links, links: Links) -> None:
    """out = the product of three links in a row."""
    for here, mu in grid.each_site_and_direction():
        link, ahead = _along(links, mu), grid.step(here, mu)
        out[out.index(here, mu)] = link(here) @ (link(ahead) @ link(grid.step(ahead, mu)))


@kernel
def lengthen_pullback(grid: Grid, out: Links, links: Links, gradient: Links, weight: Real) -> None:
    """out += weight · Ū, given the gradient for that product."""
    for here, mu in grid.each_site_and_direction():
        link, long = _along(links, mu), _along(gradient, mu)
        ahead, behind = grid.step(here, mu), grid.step(here, mu + 4)
        earliest = grid.step(behind, mu + 4)
        early = long(here) @ link(grid.step(ahead, mu)).dagger + link(behind).dagger @ long(behind)
        last = link(behind).dagger @ (link(earliest).dagger @ long(earliest))
        _add(out, here, mu, (early @ link(ahead).dagger + last) * weight)
