"""Which quarks `md.solver` applies to, and the memory that the solvers of Wilson quarks add."""

from ..errors import InputError
from .parts import WILSON
from .schema import RunSpec

# From so many sites on, the solver may choose multigrid and batches of sources.
BATCHED_VOLUME = 2**14
# In batches, which are a propagator's columns on the even sites in single precision.
_MULTIGRID, _SMALL_AGGREGATES, _PROPAGATOR, _COLUMNS_OF_A_SPECIES = 9, 10, 8, 4


def _has_wilson_quarks(spec: RunSpec) -> bool:
    return any(quarks and quarks.kind.family is WILSON for quarks in (spec.fermion, spec.valence))


def check_solver(spec: RunSpec) -> None:
    if spec.md.solver not in ("auto", "cg") and not _has_wilson_quarks(spec):
        raise InputError(
            f'md.solver = "{spec.md.solver}" is only for Wilson quarks, and neither '
            'fermion.action nor valence.action is "wilson"; leave the key out'
        )


def solver_bytes(spec: RunSpec) -> int:
    """Whether multigrid will be chosen is not known before the run, so its memory is counted."""
    lattice, method = spec.lattice, spec.md.solver
    is_small = lattice.volume < BATCHED_VOLUME
    if method == "cg" or (is_small and method != "multigrid") or not _has_wilson_quarks(spec):
        return 0
    sea, effective = spec.fermion, spec.has_effective_operator and spec.effective
    solved = [q for q in (sea, effective, spec.valence) if q and q.kind.family is WILSON]
    batches = len(solved) * (_MULTIGRID + _SMALL_AGGREGATES * is_small)
    if (spec.valence or sea) in solved and {"pion", "hadrons"} & spec.measure.keys():
        batches += _PROPAGATOR + _COLUMNS_OF_A_SPECIES * len((spec.valence or solved[0]).mass or ())
    return batches * lattice.volume * 64 * lattice.colors**2


def memory_advice(spec: RunSpec) -> str:
    share = solver_bytes(spec) / 2**30
    return f' (where md.solver = "cg" would save {share:,.1f} GiB)' * bool(share)
