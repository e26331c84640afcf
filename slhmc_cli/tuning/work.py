"""What the parts of a trajectory cost, in the nanoseconds that they took on one core.

The numbers are fixed, so that no choice depends on the machine's load, threads or ranks. Only their
ratios matter, and those differ little between CPUs.
"""

from dataclasses import dataclass
from typing import Self

from ..spec.memory import layer_fields
from ..spec.schema import RunSpec

# In forces of the plaquette action, with the drift that follows.
_RECTANGLES, _CLOVER, _LAYER_PER_FIELD, _ENERGIES = 2.7, 7.0, 1.6, 1.2
# What single precision leaves of the gauge force, and of the smearing and the quarks' force.
_SINGLE_GAUGE, _SINGLE_SMEARING = 0.68, 0.55
# Python's share, which does not grow with the lattice.
_CALL_GAUGE, _CALL_QUARKS, _CALL_TRAJECTORY = 1e3, 1e4, 6e4


@dataclass(frozen=True)
class Prices:
    gauge_force: float
    # Without its solves, which cost `iteration` for each unit of `Effort.work`.
    quark_force: float
    iteration: float
    # Momenta, and the actions at both ends without their solves.
    trajectory: float

    @classmethod
    def of(cls, spec: RunSpec, is_single: bool) -> Self:
        colors, volume = spec.lattice.colors, spec.lattice.volume
        # SU(2) is held as quaternions.
        plaquette, vector = volume * (58 if colors == 2 else 17 * colors**3), volume * colors**2
        gauge = plaquette * (_RECTANGLES if spec.gauge.rectangle else 1)
        iteration = quarks = 0.0
        if fermion := spec.fermion:
            iteration, quarks = fermion.kind.work
            quarks += _CLOVER * bool(fermion.csw)
            quarks += _LAYER_PER_FIELD * sum(layer_fields(x, False) for x in fermion.layers)
        return cls(
            gauge * (_SINGLE_GAUGE if is_single else 1) + _CALL_GAUGE,
            plaquette * quarks * (_SINGLE_SMEARING if is_single else 1) + _CALL_QUARKS,
            2.5 * vector * iteration,
            _ENERGIES * gauge + plaquette * quarks / 2 + _CALL_TRAJECTORY,
        )
