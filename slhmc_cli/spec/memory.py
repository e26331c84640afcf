"""The memory that a run needs, estimated before anything is allocated."""

import math
from dataclasses import replace

from .chiral_rules import coarse_force, coarse_walls
from .coupling_keys import CouplingSpec
from .coupling_rules import targets_of, transformation_of
from .determinant_cost import determinant_cost
from .gauge_keys import LayerSpec
from .parts import CHIRAL, MEASUREMENTS, STAGGERED, UPDATES, Family
from .quark_keys import OperatorSpec
from .schema import DEEPEST_CHARGE_NETWORK, LatticeSpec, RunSpec
from .solver_rules import solver_bytes

_INTERPRETER = 200 * 2**20
# In fields of links: the chain, its proposal, momenta, forces, scratch, a checkpoint.
_FIELDS_OF_A_CHAIN = 10.5
# The most Hasenbusch masses whose pseudofermions tuning keeps.
_TRIED_MASSES = 3
# From this size of a field on, the backend saves memory: a stout layer keeps only its output.
LEAN_BYTES, _SAVED_BY_A_LEAN_CHAIN = 30 * 2**20, 3.5
# On a split lattice: copies on their way to a file or a line, and the buffers of the widest kernel.
_FIELDS_IN_TRANSIT, _HALO_FIELDS = 4, 100
# In spinor fields on all sites: the clover term for each colour, and a coarse sign function.
_CLOVER_FIELDS, _COARSE_SIGN_FIELDS = 2.5, 100
# A training keeps no more samples than fit in this, unless it is told to.
BUFFER_BYTES = 256 * 2**20
_COPIES_OF_WEIGHTS, _COPIES_OF_A_JACOBIAN = 12, 3
# The outputs of a sweep's plans.
_SHARED_BY_LAYERS = 10


def link_field_bytes(lattice: LatticeSpec) -> int:
    return lattice.volume * 4 * 8 * (4 if lattice.colors == 2 else 2 * lattice.colors**2)


def _vector_bytes(spec: RunSpec, family: Family | None = None) -> int:
    family = family or (spec.fermion.kind.family if spec.fermion else STAGGERED)
    return spec.lattice.volume * spec.lattice.colors * 8 * family.vector_size


def _spinor_fields(quarks: OperatorSpec, colors: int) -> float:
    if getattr(quarks, "poles", None):
        return _COARSE_SIGN_FIELDS
    clover = _CLOVER_FIELDS * colors * bool(quarks.csw)
    return quarks.kind.spinor_fields * (quarks.slices or 1) + clover


def _pseudofermions(spec: RunSpec) -> int:
    return sum(map(math.ceil, spec.fermion.powers)) if spec.fermion else 0


def sample_bytes(spec: RunSpec) -> int:
    """Of one training sample: two gauge fields and the pseudofermions."""
    return 2 * link_field_bytes(spec.lattice) + _pseudofermions(spec) * _vector_bytes(spec)


def _vectors_of_a_chain(spec: RunSpec) -> int:
    """The pseudofermions, and a solution and a direction for each pole of a solve."""
    if not (fermion := spec.fermion):
        return 0
    poles = 1 + (len(spec.effective.extra_masses) if spec.effective else 0)
    family = fermion.kind.family
    masses = len(spec.md_for("hmc").hasenbusch) + _TRIED_MASSES * ("hasenbusch" in spec.md.tune)
    if not family.is_chiral and (fermion.is_rooted or masses):
        # The order that Zolotarev's error formula asks for.
        condition = family.condition(min(fermion.mass))
        poles += int(math.log(16 * condition) * math.log(4 / fermion.rational_error) / 19)
    solvers = 1 + spec.has_effective_operator
    return 2 * poles * solvers + _pseudofermions(spec) * (2 + masses)


def bias_samples(spec: RunSpec) -> int:
    """The most fields that the training of a charge network keeps."""
    if not spec.bias or spec.bias.heights:
        return 0
    return max(32, min(256, 128 * 2**20 // link_field_bytes(spec.lattice)))


def layer_fields(layer: LayerSpec, is_lean: bool) -> float:
    if callable(layer.kind.link_fields):
        return layer.kind.link_fields(**layer.options())
    if layer.integrator == "rk3":
        return layer.kind.link_fields * (layer.steps or 1) * 3
    each = {"stout": 2 - is_lean, "flow": 2 - is_lean}.get(layer.type, layer.kind.link_fields)
    return each * (layer.steps or 1)


def _spectrum_fields(spec: RunSpec) -> float:
    """The columns of a propagator that are kept, and the strings and lines of the potential."""
    fields, colors, quarks = 0.0, spec.lattice.colors, spec.hadron_quarks
    if quarks and (hadrons := spec.measure.get("hadrons")):
        spins = 1 if quarks.is_staggered else 4
        kept = len(quarks.masses) * spins * (colors if "nucleon" in hadrons.channels else 1)
        column = spec.lattice.volume * spins * colors * 16 / link_field_bytes(spec.lattice)
        fields += (kept + 4) * column + 3 * hadrons.smears
    if potential := spec.measure.get("potential"):
        fields += len(potential.levels) * (1 + potential.distance / 4) + potential.time / 4
    return fields


def probe_bytes(spec: RunSpec) -> int:
    """Tuning measures forces in a field of links and three of the algebra."""
    lattice = spec.lattice
    return link_field_bytes(lattice) + 3 * lattice.volume * 4 * 8 * (lattice.colors**2 - 1)


def _flow_fields(spec: RunSpec) -> float:
    """Only `transformed` needs the way back, for which each coupling layer keeps its own fields."""
    fields, tables = 0.0, filter(None, (spec.transport, spec.variates))
    for layer in (layer for table in tables for layer in table.layers or ()):
        fields += _SHARED_BY_LAYERS + 2 * (layer.classes or 0) + min(layer_fields(layer, False), 30)
    if spec.transformation or "transformed" in (spec.produce.algorithms or ()):
        for layer in transformation_of(spec).layers or ():
            fields += _SHARED_BY_LAYERS + 4 * (layer.classes or 0) * layer_fields(layer, False)
    return fields + (2 * spec.variates.reach + 3 if spec.variates else 0)


def chain_bytes(spec: RunSpec) -> int:
    """Each target with other quarks, or with variates, has the measurements again."""
    others = sum(bool(own.changes_quarks or spec.variates) for own in targets_of(spec))
    again = replace(spec, transport=None, effective=None, train=None, bias=None, slmc=None)
    alone = replace(again, fermion=None, valence=None, variates=None, measure={})
    return _own_bytes(spec) + (others and others * (_own_bytes(again) - _own_bytes(alone)))


def _own_bytes(spec: RunSpec) -> int:
    networks = spec.networks().values()
    layers = [x for network in networks for x in network if not isinstance(x, CouplingSpec)]
    is_lean = link_field_bytes(spec.lattice) >= LEAN_BYTES
    fields = sum(layer_fields(layer, is_lean) for layer in layers)
    operators = [spec.fermion, spec.valence, spec.has_effective_operator and spec.effective]
    if spec.fermion and spec.has_chiral_quarks:
        md = spec.md_for("hmc")
        if "slices" in md.tune:
            md = replace(md, slices=max(coarse_walls(spec.fermion), default=0))
        operators.append(coarse_force(md, spec.fermion))
    fields += sum(quarks.kind.link_fields for quarks in operators if quarks)
    spinors = sum(_spinor_fields(quarks, spec.lattice.colors) for quarks in operators if quarks)
    # A force in single precision has its own layers and quarks, of half the size.
    precisions = {md.precision for md in [spec.md, *map(spec.md_for, UPDATES)]}
    copies = 1 + 0.5 * ("single" in precisions or "precision" in spec.md.tune)
    fields = fields * copies + _FIELDS_OF_A_CHAIN - _SAVED_BY_A_LEAN_CHAIN * is_lean
    fields += max(UPDATES[name].link_fields for name in spec.produce.algorithms or ["hmc"])
    if spec.bias:
        # The network that training may choose, and the clover's working memory.
        fields += 4 + 2 * copies * (0 if spec.bias.layers else DEEPEST_CHARGE_NETWORK)
    if any("rectangle" in (layer.loops or ()) for layer in layers):
        fields += 6
    elif spec.gauge.rectangle:
        fields += 2
    fields += sum(MEASUREMENTS[name].link_fields for name in spec.measure) + _spectrum_fields(spec)
    fields += _flow_fields(spec)
    vectors = _vectors_of_a_chain(spec) * _vector_bytes(spec)
    vectors += int(spinors * _vector_bytes(spec, CHIRAL))
    if spec.slmc:
        vectors += determinant_cost(spec).bytes
    probe = probe_bytes(spec) if spec.md.tune else 0
    quarks = vectors * copies + solver_bytes(spec)
    return _INTERPRETER + probe + int(fields * link_field_bytes(spec.lattice) + quarks)


def link_weight_bytes(spec: RunSpec) -> int:
    """Of weights with a number for each link, and of a fit's Jacobian. Every rank has them all."""
    layers = (layer for network in spec.networks().values() for layer in network)
    rows = sum(len(layer.weight_names) for layer in layers if layer.sharing == "link")
    copies = _COPIES_OF_WEIGHTS + _COPIES_OF_A_JACOBIAN * ((spec.train and spec.train.buffer) or 0)
    return rows * copies * 4 * spec.lattice.volume * 8


def bytes_of_a_rank(needed: int, lattice: LatticeSpec, ranks: int, surface: float) -> int:
    """Of work that takes `needed` unsplit. `surface` is the share of steps that leave a rank."""
    halos = (_FIELDS_IN_TRANSIT + _HALO_FIELDS * surface) * link_field_bytes(lattice)
    return _INTERPRETER + int(needed - _INTERPRETER + halos) // ranks
