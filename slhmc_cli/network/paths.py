"""Closed paths on the lattice and their staples. Nothing here needs Numba.

A step is 0 to 3 for +x +y +z +t, and 4 to 7 for their opposites.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import permutations, product

from ..errors import InputError

Steps = tuple[int, ...]
# A way from a site n to n + μ, as μ and its steps.
Staple = tuple[int, Steps]

AXES = "xyzt"
LONGEST_PATH = 32
NAMED_PATHS = {
    "plaquette": "x y -x -y",
    "rectangle": "x x y -x -x -y",
    "chair": "x y z -y -x -z",
    "parallelogram": "x y z -x -y -z",
}
POLYAKOV_DIRECTIONS = {
    "polyakov_space": (0, 1, 2),
    "polyakov_time": (3,),
    **{f"polyakov_{axis}": (mu,) for mu, axis in enumerate(AXES)},
}
_STEPS = {
    sign + axis: mu + offset
    for mu, axis in enumerate(AXES)
    for sign, offset in [("", 0), ("+", 0), ("-", 4), ("−", 4)]
}


def reverse(path: Steps) -> Steps:
    return tuple(step ^ 4 for step in reversed(path))


def end_of(path: Steps) -> tuple[int, ...]:
    """Where it leads from the origin."""
    return tuple(path.count(mu) - path.count(mu + 4) for mu in range(4))


def parse_steps(text: str) -> Steps:
    """Read a path such as "x y -x", and drop any steps that it retraces."""
    words = text.lower().replace(",", " ").split()
    if len(words) > LONGEST_PATH:
        raise InputError(f"the path has {len(words)} steps; the limit is {LONGEST_PATH}")
    path: list[int] = []
    for word in words:
        if word not in _STEPS:
            raise InputError(f"{word[:20]!r} is not a step; use x, y, z, t, -x, -y, -z or -t")
        if path and path[-1] == _STEPS[word] ^ 4:
            path.pop()
        else:
            path.append(_STEPS[word])
    return tuple(path)


def parse_path(text: str) -> Steps:
    """Of a closed path, such as "x y -x -y"."""
    path = parse_steps(text)
    if any(end := end_of(path)):
        raise InputError(f"the path is open: it ends at (x, y, z, t) = {end}, not where it starts")
    while path and path[0] == path[-1] ^ 4:
        path = path[1:-1]
    if not path:
        raise InputError("the path encloses nothing")
    return path


def _starts(path: Steps) -> list[Steps]:
    return [path[k:] + path[:k] for k in range(len(path))]


def is_spatial(path: Steps) -> bool:
    return 3 not in path and 7 not in path


def reflections(path: Steps, axes: Sequence[int]) -> Iterator[Steps]:
    """The path with `axes[μ]` in the place of each μ, and with any of its axes reversed."""
    for flips in product((0, 4), repeat=len(axes)):
        yield tuple(axes[step & 3] ^ (step & 4) ^ flips[step & 3] for step in path)


def as_loop(path: Steps) -> Steps:
    """The same for any start and either way round."""
    return min(*_starts(path), *_starts(reverse(path)))


@cache
def staples_of(path: Steps, symmetrize: bool = True, spatial: bool = False) -> list[Staple]:
    """(μ, a way from n to n + μ) for each time that a distinct image of the loop uses the link.

    With `spatial`, only the images within a time slice count.
    """
    images = {path}
    if symmetrize:
        images = {image for axes in permutations(range(4)) for image in reflections(path, axes)}
    images = {image for image in images if not spatial or is_spatial(image)}
    loops = {min(_starts(way)) for image in images for way in (image, reverse(image))}
    starts = (start for loop in loops for start in _starts(loop))
    return sorted((start[0], reverse(start[1:])) for start in starts if start[0] < 4)


def named_path(name: str, custom: Mapping[str, tuple[str, bool]]) -> tuple[Steps, bool]:
    """Of a closed loop of a run file, with whether its rotations and reflections belong to it."""
    path, symmetrize = custom.get(name) or (NAMED_PATHS[name], True)
    return parse_path(path), symmetrize


def named_staples(
    name: str, size: Sequence[int], custom: Mapping[str, tuple[str, bool]]
) -> list[Staple]:
    """Of any loop of a run file. That of a Polyakov line goes backwards round the lattice."""
    if name in POLYAKOV_DIRECTIONS:
        return [(mu, (mu + 4,) * (size[mu] - 1)) for mu in POLYAKOV_DIRECTIONS[name]]
    return staples_of(*named_path(name, custom))


def parallel_links(staple: Staple, size: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Where its links along its own μ are, from the link that it belongs to."""
    mu, steps = staple
    for k, step in enumerate(steps):
        if step & 3 == mu:
            site = end_of(steps[: k + (step > 3)])
            yield tuple(x % extent for x, extent in zip(site, size, strict=True))
