"""Heatbath and over-relaxation of one class of links after another; see `layout.coloring`."""

from collections.abc import Callable
from functools import cache
from typing import Any

from ..compiler.elements import Cell
from ..compiler.randoms import logarithm, on_circle, uniforms
from ..compiler.trace import (
    Value,
    Variable,
    across_lanes,
    choose,
    larger,
    loop,
    repeat_while,
    sqrt,
    vector,
    when,
)
from ..groups.su2 import Quaternion
from ..layout.grid import Grid, Place
from .launch import kernel
from .staples import plain
from .tracks import path_rows, product_along
from .views import LinkIntegers, Links, Reals, Table

# A link's label is its number on the lattice times this, plus its class.
CLASS_BITS = 16
# Below this α, a flat proposal is accepted more often than Kennedy and Pendleton's.
_WEAK = 0.7
# Each attempt succeeds at least one time in three, whatever the link is now. Leaving the link as it
# is after the last one is therefore exact, and ends the loop if a field is not finite.
_ATTEMPTS = 32
_TINY = 1e-100


def _staples(
    grid: Grid, links: Links, here: Place, mu: Value, weights: Reals, rectangles: bool
) -> Any:
    """weights[0] · (plaquette staples) + weights[1] · (rectangle staples) of one link."""
    total = Cell(grid.group.scalar(0))
    ahead, behind = grid.step(here, mu), grid.step(here, mu + 4)
    for side in loop(0, 6):
        nu = (mu + (side >> 1) + 1) & 3

        def sideways(direction: Value, is_up: bool, nu: Value = nu) -> None:
            def across(start: Place) -> tuple[Any, Place]:
                end = grid.step(start, direction)
                return (links.at(start, nu) if is_up else links.at(end, nu).dagger), end

            (first, beside), (last, corner) = across(here), across(ahead)
            top = links.at(beside, mu)
            rest = top @ last.dagger
            if not rectangles:
                total.add((first @ rest) * weights[0])
            else:
                # Each rectangle replaces one link of the plaquette's staple by a detour.
                rise, back = across(behind)
                detour = links.at(behind, mu).dagger @ (rise @ links.at(back, mu))
                total.add((first * weights[0] + detour * weights[1]) @ rest)
                rise, above = across(beside)
                detour = rise @ (links.at(above, mu) @ across(corner)[0].dagger)
                fall = links.at(ahead, mu) @ across(grid.step(ahead, mu))[0]
                others = detour @ last.dagger + top @ (links.at(corner, mu) @ fall.dagger)
                total.add((first @ others) * weights[1])

        with when((side & 1).equals(0)):
            sideways(nu, True)
        with when((side & 1) > 0):
            sideways(nu + 4, False)
    return total.get()


def _draw(strength: Value, key: Value, link: Value, subgroup: Value) -> tuple[Quaternion, Value]:
    """x in SU(2) with the weight exp(α x0), and 1 in the lanes that got none."""
    depth, missing, attempt = Variable(vector(0.0)), Variable(vector(1.0)), Variable(1)

    def unfinished() -> Value:
        return (across_lanes(missing.get(), larger) > 0.0) & (attempt.get() < _ATTEMPTS + 1)

    # The depth δ = 1 − x0 has the density sqrt(δ (2 − δ)) exp(−α δ).
    with repeat_while(unfinished):
        u = uniforms(key, link, subgroup, attempt.get())
        exponential, cosine = -logarithm(u[0]), on_circle(u[1])[0]
        gamma = exponential - logarithm(u[2]) * cosine * cosine
        is_weak = strength < _WEAK
        trial = choose(is_weak, u[1] * 2.0, gamma / larger(strength, _WEAK))
        flat = choose(exponential > strength * trial, trial * (2.0 - trial), 0.0)
        takes = (u[3] * u[3] < choose(is_weak, flat, 1.0 - trial * 0.5)) & (missing.get() > 0.0)
        depth.set(choose(takes, trial, depth.get()))
        missing.set(choose(takes, 0.0, missing.get()))
        attempt.add(1)
    u = uniforms(key, link, subgroup, 0)
    radius, height = sqrt(depth.get() * (2.0 - depth.get())), u[0] * 2.0 - 1.0
    flat_radius, (cosine, sine) = radius * sqrt(1.0 - height * height), on_circle(u[1])
    parts = [1.0 - depth.get(), flat_radius * cosine, flat_radius * sine, radius * height]
    return Quaternion(parts), missing.get()


def _select(condition: Value, if_true: Any, if_false: Any) -> Any:
    pairs = zip(if_true.parts, if_false.parts, strict=True)
    return type(if_true)([choose(condition, vector(a), b) for a, b in pairs])


def _update_classes(
    grid: Grid,
    links: Links,
    labels: LinkIntegers,
    members: Table,
    plan: Table,
    pairs: Table,
    weights: Reals,
    others: Table,
    *,
    rectangles: bool,
    has_others: bool,
) -> None:
    """Sample exp(Σ Re tr U C†), with C as `weights` says.

    `plan` is the number of moves and then, for each, its class and its key; the key 0 stands for
    over-relaxation. members[members[c] : members[c + 1]] are the links with a lane in class c.
    The further staples of the direction μ are at others[μ], as for `tracks.walk`, but each with the
    index of its weight in place of μ.
    """
    identity = Quaternion([1.0, 0.0, 0.0, 0.0])
    for move in loop(0, plan[0]):
        current, key = plan[2 * move + 1], plan[2 * move + 2]
        start, stop = members[current], members[current + 1]
        for link in grid.each_listed_link(members + start, stop - start):

            def turn(
                part: Quaternion, subgroup: Value, link: Value = link, key: Value = key
            ) -> Any:
                strength = sqrt(part.dot(part))
                unit = part.dagger * (1.0 / larger(strength, _TINY))
                best = _select(strength > _TINY, unit, identity)
                rotation = Cell(best @ best)
                with when(key > 0):
                    drawn, missing = _draw(strength, key, labels[link] >> CLASS_BITS, subgroup)
                    rotation.set(_select(missing > 0.0, identity, drawn @ best))
                return rotation.get()

            staples = _staples(grid, links, Place(link >> 2), link & 3, weights, rectangles)
            if has_others:
                total = Cell(staples)
                for weight, length, steps in path_rows(others + others[link & 3]):
                    way = product_along(grid, plain(links), link >> 2, length, steps)
                    total.add(way * weights[weight])
                staples = total.get()
            turned = grid.group.turn_in_subgroups(links[link], staples, pairs, turn)
            is_due = (labels[link] & (2**CLASS_BITS - 1)).equals(current)
            links[link] = _select(is_due, turned, links[link])


@cache
def update_classes(rectangles: bool, has_others: bool) -> Callable[..., float]:
    """The kernel for an action with rectangles or without, which has the thinner halo."""
    return kernel(_update_classes, rectangles=rectangles, has_others=has_others)
