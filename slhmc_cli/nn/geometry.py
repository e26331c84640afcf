"""Operations that know the lattice: shifts, paths, loops, transport, masks and means."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..network.paths import (
    AXES,
    NAMED_PATHS,
    POLYAKOV_DIRECTIONS,
    Steps,
    end_of,
    parse_path,
    parse_steps,
)
from .algebra import Mask, constant
from .channels import Entry, Field, Matrices, NotCovariant, Numbers, each, real_array
from .gathers import Mean, Staples, along
from .graph import HERE, Offset
from .operations import require, stack

AnyField = TypeVar("AnyField", bound=Field)
UNITS: list[Offset] = [tuple(int(mu == nu) for nu in range(4)) for mu in range(4)]


def _steps(path: str | Sequence[tuple[int, int]]) -> Steps:
    if isinstance(path, str):
        return parse_steps(path)
    for mu, _ in path:
        if mu not in range(4):
            raise InputError(f"a direction is 0, 1, 2 or 3 for x, y, z or t, not {mu!r}")
    return tuple(int(mu) + 4 * (length < 0) for mu, length in path for _ in range(abs(length)))


def require_links(links: Any, user: str) -> Matrices:
    """Four channels, of which number μ runs from n to n + μ."""
    if require(links, Matrices, user).shape != (4,):
        raise InputError(f"{user} needs links, one for each direction, not the shape {links.shape}")
    for axis, unit, entry in zip(AXES, UNITS, links.entries, strict=True):
        if (entry.start, entry.end) != (HERE, unit):
            raise NotCovariant(
                f"{user} needs links, and the one for {axis} must run from n to n + {axis}, but it "
                f"is {entry}. A site matrix times the links, as in `m @ links`, gives links"
            )
    return links


def identity(like: Field) -> Matrices:
    """The unit matrix, as a site matrix."""
    return Matrices(like.graph, Entry(constant(like.graph, True, 1)))


def shift(field: AnyField, mu: int, length: int = 1) -> AnyField:
    """At each site n, the field as it is at n + length · μ. The ends of a matrix move with it."""
    offset = end_of(_steps([(mu, length)]))
    return require(field, Field, "nn.shift").mapped(lambda entry: entry.shifted(offset))


def path(links: Matrices, way: str | Sequence[tuple[int, int]]) -> Matrices:
    """The product of links along a way from n, such as "x y -x" or [(0, 1), (1, 1), (0, -1)]."""
    refs = require_links(links, "nn.path").refs
    if not (steps := _steps(way)):
        return identity(links)
    return Matrices(
        links.graph, Entry(along([refs[s & 3] for s in steps], steps), HERE, end_of(steps))
    )


def plaquettes(links: Matrices, spatial: bool = False) -> Matrices:
    """Six site matrices, in the order xy, xz, xt, yz, yt, zt, or the three `spatial` ones."""
    corners = [[path(links, [(mu, 1), (nu, 1)]) for nu in range(4)] for mu in range(4)]
    planes = combinations(range(4 - spatial), 2)
    return stack([corners[mu][nu] @ corners[nu][mu].dagger for mu, nu in planes])


def polyakov(links: Matrices, mu: int) -> Matrices:
    """The site matrix that goes once round the lattice along μ."""
    _steps([(mu, 1)])
    return path(links, [(mu, links.graph.size[mu])]).mapped(lambda entry: Entry(entry.ref))


def staples(links: Matrices, loop: str = "plaquette", spatial: bool = False) -> Matrices:
    """For each link, the sum of its staples in a named loop or in one such as "x y -x -y".

    With `spatial`, only loops within a time slice count, so the sum of a temporal link is zero.
    """
    refs, size = require_links(links, "nn.staples").refs, links.graph.size
    if loop in POLYAKOV_DIRECTIONS:
        factors = [
            -size[mu] * (mu in POLYAKOV_DIRECTIONS[loop] and mu < 4 - spatial) for mu in range(4)
        ]
        return stack([polyakov(links, mu) for mu in range(4)]).dagger @ links * factors
    node = links.graph.node(Staples(parse_path(NAMED_PATHS.get(loop, loop)), bool(spatial)), refs)
    return Matrices(links.graph, [Entry(ref, HERE, UNITS[mu]) for mu, ref in enumerate(node.refs)])


def at_end(field: Matrices, way: Matrices) -> Any:
    """The field as it is where the way ends. All the way's channels end at one site."""
    return field.mapped(lambda entry: entry.shifted(way.entries.flat[0].end))


def beside(field: Matrices, links: Matrices, nu: int, sign: int) -> Matrices:
    """A matrix from n to a neighbour, as it is one step to the side, and joined up by links."""
    side = path(links, [(nu, sign)])
    return side @ shift(field, nu, sign) @ at_end(side, field).dagger


def transport(field: Field, way: Matrices) -> Any:
    """Site matrices or numbers, brought to the start of a way from its end."""

    def fetch(entry: Entry, along_way: Entry) -> Entry:
        if (entry.start, entry.end) != (HERE, HERE):
            raise NotCovariant(
                f"nn.transport carries site matrices at n, not {entry}. Close it to a loop at "
                "n first, or use nn.shift and multiply it by paths yourself"
            )
        return entry.shifted(along_way.end)

    there = require(field, Field, "nn.transport").mapped(
        fetch, require(way, Matrices, "nn.transport").entries
    )
    return way @ there @ way.dagger if isinstance(there, Matrices) else there


def mask(like: Field, function: Callable[..., Any]) -> Numbers:
    """Fixed numbers from `function(x, y, z, t)`, which gets arrays. Leading axes are channels."""

    def numbers(*coordinates: Any) -> Any:
        values = real_array(function(*coordinates))
        return np.broadcast_to(values, np.broadcast_shapes(values.shape, coordinates[0].shape))

    graph, shape = like.graph, numbers(*np.zeros((4, 1, 1), int)).shape[:-2]
    node = graph.node(Mask(graph.fresh_number(), int(np.prod(shape)), False, function=numbers))
    return Numbers(graph, np.reshape(list(map(Entry, node.refs)), shape))


def mean(numbers: Numbers) -> Numbers:
    """Over the whole lattice, and so the same on every site."""
    refs = require(numbers, Numbers, "nn.mean").refs
    means = numbers.graph.node(Mean(), refs).refs
    return Numbers(
        numbers.graph, each(lambda k: Entry(means[k]), np.arange(len(refs)).reshape(numbers.shape))
    )
