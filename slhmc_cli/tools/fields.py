"""Measuring, converting and smearing gauge files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..assembly.capacity import require_capacity, require_division
from ..errors import DOMAINS, InputError, RunError, SolveError
from ..execution.context import Context
from ..spec.gauge_keys import keeps_phase, weights_prefix
from ..spec.memory import chain_bytes
from ..spec.parts import FlowSpec
from ..spec.schema import GaugeSpec, LatticeSpec, RunSpec
from ..storage.fieldnotes import Histories
from ..storage.gaugefiles import field
from ..storage.gaugefiles.extents import UnknownSize
from ..storage.gaugefiles.formats import read_slab, write_slab, writer_for
from ..storage.gaugefiles.reading import Origin
from ..storage.gaugefiles.spread import Slab
from ..storage.parallel import joint_crc32
from ..workflow.run import Run
from ..workflow.seeds import make_generator

if TYPE_CHECKING:
    from ..assembly.theory import Theory
    from ..backend.groups.group import Field
    from ..backend.layout.lattice import Lattice


def _packed(lattice: "Lattice", slab: Slab) -> "Field":
    from ..sampling.starts import onto_group
    from ..workflow.transfer import links_of

    links, distance = links_of(lattice, slab), field.distance_from_group(slab.rows).max(initial=0)
    is_exact = slab.ranks.largest(distance) < 1e-10  # Then it is measured as stored.
    return links if is_exact else onto_group(lattice, links)


def _read(
    context: Context,
    path: Path,
    size: Sequence[int] | None,
    colors: int | None,
    histories: Histories | None = None,
) -> tuple[Slab, Origin]:
    slab, origin = read_slab(path, size, colors, context.reporter.warning, context.ranks, histories)
    require_division(slab.size, context)
    return slab, origin


class RunMeasurer:
    """The measurements that a run asks for, and the q of its bias, on stored fields."""

    def __init__(self, run: Run, context: Context) -> None:
        self.run, self._context, self._bias = (
            run,
            context,
            context.ranks.from_root(run.trained_bias),
        )
        self._theory: Theory | None = None
        run.announce(context)
        if run.spec.bias and not self._bias:
            context.reporter.warning("the run's bias is not trained yet, so q is left out")

    def __call__(self, slab: Slab) -> dict[str, Any]:
        from ..actions.action import Point
        from ..assembly.meters import Meters
        from ..assembly.theory import Theory

        spec, shape = self.run.spec, self.run.spec.lattice
        if slab.size != shape.size:
            raise InputError(
                f"its size is {list(slab.size)}, and lattice.size is {list(shape.size)}"
            )
        theory = self._theory = self._theory or Theory(spec, self._context, self.run.find_input)
        # Noise follows from the seed and the field, so a result repeats and no two fields share it.
        halves = (np.ascontiguousarray(half) for half in (slab.rows[:, :2], slab.rows[:, 2:]))
        high, low = (joint_crc32(slab.ranks, [half]) for half in halves)
        generator = make_generator(spec, "tools", stream=high << 32 | low, measuring=True)
        meters, packed = Meters(theory, generator), _packed(theory.lattice, slab)
        result: dict[str, Any] = dict(zip(meters.columns, meters.row(packed, 0), strict=True))
        if self._bias:
            result["q"] = theory.bias(self._bias).charge.value(Point(packed))
        return result


def _measure_flow(
    slab: Slab, shape: LatticeSpec, flow: FlowSpec, context: Context
) -> dict[str, float]:
    from ..assembly.theory import make_lattice
    from ..observables.flow import FlowMeter
    from ..observables.meter import Apparatus

    needed = chain_bytes(RunSpec(shape, GaugeSpec(0), measure={"flow": flow}))
    require_capacity(shape, needed, "the flow", context)
    lattice = make_lattice(shape, context)
    apparatus = Apparatus(lattice, np.random.default_rng(0), None, context.poll, context.warn_once)
    meter = FlowMeter(apparatus, flow.action, flow.times, flow.step)
    return dict(zip(meter.columns, meter(_packed(lattice, slab)), strict=True))


def _read_for(
    run: Run,
    path: Path,
    size: Sequence[int] | None,
    context: Context,
    histories: Histories | None = None,
) -> tuple[Slab, Origin]:
    """The run says what the file does not."""
    shape = run.spec.lattice
    try:
        return _read(context, path, size, shape.colors, histories)
    except UnknownSize:
        return _read(context, path, shape.size, shape.colors, histories)


def _measure_file(
    context: Context,
    path: Path,
    size: Sequence[int] | None,
    colors: int | None,
    flow: FlowSpec | None,
    measurer: RunMeasurer | None,
    histories: Histories,
) -> dict[str, Any]:
    if measurer:
        slab, origin = _read_for(measurer.run, path, size, context, histories)
    else:
        slab, origin = _read(context, path, size, colors, histories)
    shape, loop = LatticeSpec(slab.size, slab.colors), field.polyakov(slab)
    result = {
        "file": str(path),
        "size": list(shape.size),
        "colors": shape.colors,
        "plaquette": field.plaquette(slab),
        "link_trace": field.link_trace(slab),
        "polyakov_re": loop.real,
        "polyakov_im": loop.imag,
    }
    if measurer:
        try:
            result |= measurer(slab)
        except InputError as error:
            raise InputError(f"cannot measure {path} for the run: {error}") from None
        except SolveError as error:
            raise SolveError(f"cannot measure {path}: {error}") from None
    if flow:
        try:
            result |= _measure_flow(slab, shape, flow, context)
        except InputError as error:
            raise InputError(f"cannot flow {path}: {error}") from None
    return result | ({"origin": origin} if origin else {})


def measure_files(
    context: Context,
    paths: Sequence[Path],
    size: Sequence[int] | None,
    colors: int | None,
    flow: FlowSpec | None,
    run: Run | None,
) -> list[dict[str, Any]]:
    """Among several files, a bad one is reported and left out."""
    measurer, results = RunMeasurer(run, context) if run else None, []
    histories = Histories()
    for path in paths:
        context.poll()
        try:
            results.append(_measure_file(context, path, size, colors, flow, measurer, histories))
        except (InputError, SolveError) as error:
            if len(paths) == 1 or not context.ranks.all_have_failed():
                raise
            context.reporter.failure(error)
    return results


def convert_file(
    context: Context,
    source: Path,
    destination: Path,
    size: Sequence[int] | None,
    colors: int | None,
) -> None:
    write_slab(destination, *_read(context, source, size, colors))


def smear_file(
    context: Context,
    source: Path,
    destination: Path,
    run: Run,
    size: Sequence[int] | None = None,
    network: str | None = None,
) -> None:
    from ..assembly.networks import NetworkBuilder
    from ..assembly.theory import make_lattice
    from ..sampling.starts import onto_group
    from ..workflow.transfer import links_of, slab_of

    writer_for(destination)
    spec, trained = run.spec, context.ranks.from_root(run.trained_weights)
    networks = context.ranks.from_root(run.trained_networks)
    keys = {
        "effective": "effective.layers",
        "fermion": "fermion.layers",
        "gauge": "effective.gauge_layers",
        "bias": "bias.layers",
        "valence": "valence.layers",
    }
    wanted = [keys[network]] if network else list(keys.values())
    if not (key := next((key for key in wanted if networks.get(key)), None)):
        raise InputError(
            f"the run has no {' or '.join(f'[[{key}]]' for key in wanted)} to smear with"
        )
    if keeps_phase(networks[key]) and spec.lattice.colors > 2:
        raise InputError(
            f"{key} give links in U(N), because of an nhyp or fat7 layer, and a gauge file holds "
            "SU(N) links; `slhmc_cli.api.Network` returns them as an array"
        )
    slab, origin = _read_for(run, source, size, context)
    shape = LatticeSpec(slab.size, spec.lattice.colors)
    if shape != spec.lattice:
        if any(layer.sharing == "link" for layer in networks[key]):
            raise InputError(f"{source} is not of lattice.size, which weights for each link need")
        context.reporter.warning(
            f"{source} is not of the run's lattice.size; the weights are used as they are"
        )
    require_capacity(shape, chain_bytes(replace(spec, lattice=shape)), "smearing it", context)
    home: Path | str = "the run file"
    if key.startswith("effective") and trained:
        home = run.directory.weights_file
    elif key == "bias.layers" and run.directory.bias_seal.exists():
        home = run.directory.bias_file
    context.reporter.message(f"Smearing with {key} from {home}")
    run.announce(context, {key: networks[key]})
    lattice = make_lattice(shape, context)
    builder = NetworkBuilder(lattice, spec, run.find_input, context.warn_once)
    layers = builder.network(networks[key], weights_prefix(key)).plan(lattice)
    # Without this mark, the field would pass for a member of the ensemble.
    marks = [origin.get("smeared"), f"{key} of {run.directory.path.resolve().name}"]
    origin["smeared"] = "; ".join(filter(None, marks))
    smeared = layers.forward(onto_group(lattice, links_of(lattice, slab)))
    if not all(lattice.ranks.gather(np.isfinite(smeared).all())):
        raise RunError(f"{key} give links that are not finite; {DOMAINS}")
    write_slab(destination, slab_of(lattice, smeared), origin)
