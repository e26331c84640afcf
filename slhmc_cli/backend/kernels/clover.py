"""The clover field strength F_μν = TA(the four leaves) / 4, and the gradient of its charge.

Q = Σ_n Σ_k ⟨F_k, F_{k+3}⟩ / 4π² over the planes below. A field of strengths has eight slots a
site, like two fields of links, of which the first six are used.
"""

import math
from typing import Any

from ..compiler.elements import Cell
from ..compiler.splicing import row_of
from ..compiler.trace import Value, loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .views import Integer, Links, Real

# Planes three apart are dual to each other, for ε_xyzt = 1.
PLANES = (0, 3), (1, 3), (2, 3), (1, 2), (2, 0), (0, 1)
# For μ and each other ν in turn: ν, the slot of the dual plane, and the sign of its orientation.
_DUALS = [
    (nu, (PLANES.index(plane) + 3) % 6, sign)
    for mu in range(4)
    for nu in range(4)
    for plane, sign in (((mu, nu), 1), ((nu, mu), -1))
    if plane in PLANES
]
NORMALIZATION = 1 / (4 * math.pi**2)


class Planes(Links):
    per_site = 8


def _field_strength(grid: Grid, out: Planes, work: Planes, links: Links, *, trace: int) -> Value:
    """Returns Q. The leaves are the upper less the lower staple of the two links along μ."""
    for site in grid.sweep(grid.sites):
        for slot in loop(0, 6):
            here, (mu, nu) = Place(site), row_of(PLANES, slot)
            ahead, above, below = (grid.step(here, step) for step in (mu, nu, nu + 4))
            upper = links.at(here, nu) @ (links.at(above, mu) @ links.at(ahead, nu).dagger)
            corner = links.at(below, mu) @ links.at(grid.step(below, mu), nu)
            work[site * 8 + slot] = upper - links.at(below, nu).dagger @ corner

    def density(site: Value) -> Any:
        for slot in loop(0, 6):
            here, (mu, _) = Place(site), row_of(PLANES, slot)
            behind = grid.step(here, mu + 4)
            earlier = work.at(behind, slot).dagger @ links.at(behind, mu)
            leaves = links.at(here, mu) @ work[site * 8 + slot].dagger + earlier
            part = (leaves - leaves.dagger) * 0.5 if trace else grid.group.traceless(leaves)
            out[site * 8 + slot] = part * 0.25
        return sum(out[site * 8 + k].inner(out[site * 8 + k + 3]) for k in range(3))

    return grid.total(grid.sites, density) * NORMALIZATION


field_strength, field_strength_with_trace = (kernel(_field_strength, trace=k) for k in (0, 1))


@kernel
def strength_squared(grid: Grid, strengths: Planes, first: Integer) -> Value:
    """Σ ⟨F, F⟩ over three planes: from slot 0 those with t, and from slot 3 the spatial ones."""

    def density(site: Value) -> Any:
        fields = [strengths[site * 8 + first + k] for k in range(3)]
        return sum(field.inner(field) for field in fields)

    return grid.total(grid.sites, density)


@kernel
def charge_gradient(grid: Grid, out: Links, links: Links, strengths: Planes, factor: Real) -> None:
    """out = factor · Ū of Q: each staple, with the dual strength put in at each of its corners.

    For any anti-Hermitian G as `strengths`, that is Ū of NORMALIZATION · Σ_k ⟨F_k, G_{k±3}⟩.
    """
    for here, mu in grid.each_site_and_direction():
        total = Cell(grid.group.scalar(0))
        for turn in loop(0, 3):
            nu, slot, sign = row_of(_DUALS, mu * 3 + turn)
            for is_up in (True, False):
                ahead, direction = grid.step(here, mu), nu if is_up else nu + 4
                beside, corner = grid.step(here, direction), grid.step(ahead, direction)
                first = links.at(here, nu) if is_up else links.at(beside, nu).dagger
                last = links.at(ahead, nu).dagger if is_up else links.at(corner, nu)
                top = links.at(beside, mu)
                f = [strengths.at(place, slot) for place in (here, beside, corner, ahead)]
                early = (f[0] @ first + first @ f[1]) @ (top @ last)
                late = (first @ top) @ (f[2] @ last + last @ f[3])
                total.add((early + late) * (sign.as_real() * (1.0 if is_up else -1.0)))
        out[here.site * 4 + mu] = total.get() * (factor * (0.25 * NORMALIZATION))
