"""Whether a lattice fits: the split must divide it, and each rank needs the memory for its part."""

from ..backend.layout.tiling import Tiling
from ..errors import InputError
from ..execution import limits
from ..execution.context import Context
from ..spec.memory import bytes_of_a_rank
from ..spec.schema import LatticeSpec


def _tiling(size: tuple[int, ...]) -> Tiling:
    from ..backend.compiler.trace import LANES  # It loads Numba, which most checks do without.

    return Tiling(size, LANES)


def require_division(size: tuple[int, ...], context: Context) -> None:
    if context.ranks.size > 1:
        _tiling(size).block_for(context.ranks.size)


def require_whole(context: Context) -> None:
    if context.ranks.size > 1:
        raise InputError(
            "[slmc] does not work with --split, since its determinant needs the whole lattice; "
            "give the ranks a stream each instead"
        )


def require_capacity(
    shape: LatticeSpec, needed: int, what: str, context: Context, on_each: int = 0
) -> None:
    """A split shares out the `needed` memory, but not that which is `on_each` rank."""
    ranks, memory = context.ranks.size, limits.usable_memory()
    if ranks == 1 and needed + on_each <= memory:
        return
    tiling = _tiling(shape.size)

    def of_a_rank(count: int) -> int:
        surface = tiling.surface(tiling.block_for(count))
        return bytes_of_a_rank(needed, shape, count, surface) + on_each

    if ranks > 1 and of_a_rank(ranks) <= context.memory:
        return
    advice = ""
    if count := next((n for n in tiling.splits[1:] if of_a_rank(n) <= memory), None):
        advice = f"with a rank on each of {count} such machines it fits: "
        advice += f"`{context.command_split_over(count)}`"
    if ranks == 1:
        limits.require_memory(needed + on_each, what, advice)
    each, allowed = of_a_rank(ranks) / 2**30, context.memory / 2**30
    raise InputError(
        f"{what} needs about {each:,.1f} GiB of memory on each of {ranks} ranks, and their "
        f"machines allow each {allowed:,.1f} GiB" + f"; {advice}" * bool(advice)
    )
