"""Spinors, the γ matrices, and Wilson's hopping term.

H = −½ Σ_μ [(1 − γ_μ) U_μ(n) δ_{n+μ} + (1 + γ_μ) U_μ†(n − μ) δ_{n−μ}]. It takes lined-up links with
the −½ and the boundary signs folded in. A spinor is [spin, colour, real and imaginary part].
"""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from ..compiler.elements import Element
from ..compiler.splicing import fence, prefetch
from ..compiler.trace import Memory, Number, Value, loop, subroutine, when
from ..groups.group import Group
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .views import Integer, LinkReals, Links, Real, Vectors

# DeGrand and Rossi's basis, in which γ5 = γ_x γ_y γ_z γ_t = diag(1, 1, −1, −1).
_CORNERS = np.array([[[0, 1j], [1j, 0]], [[0, -1], [1, 0]], [[1j, 0], [0, -1j]], [[1, 0], [0, 1]]])
GAMMAS = np.array([np.block([[0 * c, c], [c.conj().T, 0 * c]]) for c in _CORNERS])


class Spinors(Vectors):
    """On one parity, `per_site` slices of them side by side."""

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, 4 * group.vector_size

    def look_ahead(self, index: Number) -> None:
        """Slices soon outgrow the cache, and a CPU does not foresee so many streams well."""
        if self.per_site > 1:
            prefetch(self.memory + index * self.size, 2 * self.size, self.size)

    def __getitem__(self, index: Number, mask: Value | None = None) -> Any:
        self.look_ahead(index)
        return self.load(index, mask)

    def __setitem__(self, index: Number, element: Element) -> None:
        self.look_ahead(index)
        super().__setitem__(index, element)


class WholeSpinors(Spinors):
    """One on every site."""

    is_half = False


@cache
def sliced_spinors(slices: int) -> type[Spinors]:
    return type(f"Spinors{slices}", (Spinors,), {"per_site": slices, "__module__": __name__})


def times_unit(element: Element, unit: complex) -> Element:
    """Times 1, −1, i or −i."""
    if unit.imag:
        pairs = zip(element.parts[::2], element.parts[1::2], strict=True)
        element = Element([part for real, imaginary in pairs for part in (-imaginary, real)])
    return element if unit.real + unit.imag > 0 else -element


def joined(pieces: Iterable[Element]) -> Element:
    return Element([part for piece in pieces for part in piece.parts])


def times_gamma5(spinor: Element) -> Element:
    half = len(spinor) // 2
    return joined([Element(spinor.parts[:half]), -Element(spinor.parts[half:])])


def _partner(mu: int, spin: int) -> int:
    return int(np.flatnonzero(GAMMAS[mu, spin])[0])


def _projected(group: Group, spinor: Memory, mu: int, sign: int, spin: int) -> Element:
    """One of the upper two spins of (1 + sign γ_μ) ψ. The lower two follow from them."""
    size, partner = group.vector_size, _partner(mu, spin)
    upper, lower = (Element.load(spinor + s * size, size) for s in (spin, partner))
    return upper + times_unit(lower, sign * GAMMAS[mu, spin, partner])


def _carried(
    group: Group, links: Memory, spinor: Memory, mask: Value, direction: int, sign: int, spin: int
) -> Element:
    """That of a neighbour, brought here by its link."""
    half = _projected(group, spinor, direction % 4, sign, spin)
    link: Any = group.link.load(links + direction * group.link_size, group.link_size)
    return group.from_vector(link @ group.to_vector(half.swapped(mask)))


def _hop(
    group: Group, adjoint: bool, is_sliced: bool, out: Memory, links: Memory, *neighbours: Any
) -> None:
    """`neighbours` are the eight spinors, and then their masks."""
    size, link_size, written = group.vector_size, group.link_size, set()

    def add(spin: int, term: Element) -> None:
        total = Element.load(out + spin * size, size) + term if spin in written else term
        total.store(out + spin * size)
        written.add(spin)

    def carried(direction: int, spin: int) -> Element:
        mu, sign = direction % 4, 1 if (direction >= 4) != adjoint else -1
        # What the next call needs from afar: its links, unless slices share those, and neighbours.
        if not is_sliced:
            turn = 4 * mu + 2 * spin + direction // 4
            prefetch(links, (16 + turn) * link_size // 2, link_size // 2)
        if mu < 2 + is_sliced:
            prefetch(neighbours[direction], (4 + 2 * spin) * size, 2 * size)
        spinor, mask = neighbours[direction::8]
        return _carried(group, links, spinor, mask, direction, sign, spin)

    for mu, spin in np.ndindex(4, 2):
        # Lining up has negated the backward links.
        ahead, back, partner = carried(mu, spin), carried(mu + 4, spin), _partner(mu, spin)
        add(spin, ahead - back)
        add(partner, times_unit(ahead + back, (1 if adjoint else -1) * GAMMAS[mu, partner, spin]))
        fence()


def hop_into(
    out: Memory,
    grid: Grid,
    links: Memory,
    source: Spinors,
    here: Place,
    adjoint: bool,
    slot: Number = 0,
) -> Element:
    """(H source)(here) or that of H†, in `out` and as an element. `links` are the site's eight."""
    places = [grid.step(here, direction) for direction in range(8)]
    masks: list[Any] = [place.mask for place in places]
    if source.per_site > 1:  # Each slice asks for its share of the next site's links.
        share = -(-(size := 8 * grid.group.link_size) // source.per_site)
        prefetch(links + slot * share, size, share)
    subroutine(
        f"wilson_hop_{adjoint}_{source.per_site}_{grid.lanes}",
        partial(_hop, grid.group, adjoint, source.per_site > 1),
        *(out, links, *(source.address(place, slot) for place in places), *masks),
    )
    return Element.load(out, source.size)


def _forward_hop(
    group: Group, mu: int, out: Memory, links: Memory, neighbour: Memory, mask: Value
) -> None:
    size = group.vector_size
    for spin in range(2):
        ahead, partner = _carried(group, links, neighbour, mask, mu, -1, spin), _partner(mu, spin)
        for own, term in [(spin, ahead), (partner, times_unit(ahead, -GAMMAS[mu, partner, spin]))]:
            (Element.load(out + own * size, size) + term).store(out + own * size)


def add_forward_hop(
    out: Memory, grid: Grid, links: Memory, source: Spinors, here: Place, mu: int, slot: Number
) -> None:
    """out += the term of H that reads the neighbour at +μ."""
    ahead, body = grid.step(here, mu), partial(_forward_hop, grid.group, mu)
    assert ahead.mask is not None
    subroutine(f"forward_hop_{mu}", body, out, links, source.address(ahead, slot), ahead.mask)


def links_at(lined_up: Links, pair: Value) -> Memory:
    return lined_up.memory + pair * (8 * lined_up.size)


def new_spinors(like: Spinors, count: int = 1) -> Memory:
    return Memory.on_stack(like.memory.kind, count * like.size)


def _add_hop(
    grid: Grid,
    out: Spinors,
    source: Spinors,
    links: Links,
    factor: Real,
    parity: Integer,
    adjoint: Integer,
) -> None:
    """out += factor · H source, or that with H†, where `out` and `links` are of this parity."""
    result, slices = new_spinors(source), source.per_site
    for side, is_adjoint in np.ndindex(2, 2):
        with when(parity.equals(side) & adjoint.equals(is_adjoint)):
            for pair in grid.sweep(grid.sites >> 1):
                here, own = Place.of_parity(pair, side), links_at(links, pair)
                for s in loop(0, slices):
                    term = hop_into(result, grid, own, source, here, bool(is_adjoint), s)
                    out[pair * slices + s] = out[pair * slices + s] + term * factor


def _hop_gradient(
    grid: Grid,
    out: Links,
    left_even: Spinors,
    left_odd: Spinors,
    right_even: Spinors,
    right_odd: Spinors,
    phases: LinkReals,
    factor: Real,
    accumulate: Integer,
) -> None:
    """out = factor · (the gradient of Re ⟨left, H right⟩), or out += that."""
    group, left, right = grid.group, (left_even, left_odd), (right_even, right_odd)

    def add_terms(
        mu: int, sign: int, sum_: Memory, local: Memory, far: Memory, mask: Value
    ) -> None:
        total: Any = group.link.load(sum_, group.link_size)
        for spin in range(2):
            near, other = (_projected(group, ends, mu, sign, spin) for ends in (local, far))
            total = total + group.outer(group.to_vector(near), group.to_vector(other.swapped(mask)))
        total.store(sum_)

    total = Memory.on_stack(out.memory.kind, group.link_size)
    for pair in grid.sweep(grid.sites >> 1):
        for parity, mu in np.ndindex(2, 4):
            here = Place.of_parity(pair, parity)
            ahead, link = grid.step(here, mu), here.site * 4 + mu
            assert ahead.mask is not None
            Element([0.0] * group.link_size).store(total)
            for s in loop(0, left_even.per_site):
                for sign, local, far in [(-1, left, right), (1, right, left)]:
                    ends = local[parity].address(here, s), far[1 - parity].address(ahead, s)
                    name, body = f"spin_outer_{mu}_{sign > 0}", partial(add_terms, mu, sign)
                    subroutine(name, body, total, *ends, ahead.mask)
            write(out, link, Element.load(total, out.size) * (phases[link] * factor), accumulate)


@cache
def add_hop(slices: int) -> Any:
    return kernel(_add_hop, view := sliced_spinors(slices), {Spinors: view})


@cache
def hop_gradient(slices: int) -> Any:
    return kernel(_hop_gradient, view := sliced_spinors(slices), {Spinors: view})
