"""The memory that a run needs, estimated before anything is allocated."""

from ..errors import InputError
from ..machine import usable_memory
from .schema import LatticeSpec, LayerSpec, RunSpec

_INTERPRETER = 200 * 2**20
# In fields of links: the chain, its proposal, momenta, forces, the operator, scratch, a checkpoint.
_FIELDS_OF_A_CHAIN = 12
_FIELDS_OF_A_LAYER = {"ape": 3, "hyp": 22, "hex": 27}


def link_field_bytes(lattice: LatticeSpec) -> int:
    return lattice.volume * 4 * 8 * (4 if lattice.colors == 2 else 2 * lattice.colors**2)


def sample_bytes(spec: RunSpec) -> int:
    """Of one training sample: two gauge fields and the pseudofermions."""
    fields = sum(-(-flavors // 4) for flavors in spec.fermion.flavors) if spec.fermion else 0
    vector = spec.lattice.volume * spec.lattice.colors * 8
    return 2 * link_field_bytes(spec.lattice) + fields * vector


def _fields_of(layer: LayerSpec) -> float:
    stages = (layer.steps or 1) * (3 if layer.integrator == "rk3" else 1)
    return _FIELDS_OF_A_LAYER.get(layer.type, 2.75 * stages)


def chain_bytes(spec: RunSpec) -> int:
    layers = [layer for network in spec.networks().values() for layer in network]
    fields = _FIELDS_OF_A_CHAIN + sum(map(_fields_of, layers)) + (12 if spec.measure.flow else 0)
    return _INTERPRETER + int(fields * link_field_bytes(spec.lattice))


def require_memory(needed: int, what: str) -> None:
    if needed > (available := usable_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine allows "
            f"{available / 2**30:,.1f} GiB"
        )
