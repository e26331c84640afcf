"""Measuring, converting and smearing gauge files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..execution.context import Context
from ..execution.limits import require_memory
from ..spec.memory import chain_bytes
from ..spec.parts import FlowSpec
from ..spec.schema import GaugeSpec, LatticeSpec, RunSpec
from ..storage.gaugefiles import field
from ..storage.gaugefiles.extents import UnknownSize
from ..storage.gaugefiles.formats import read_with_origin, write_gauge, writer_for
from ..workflow.run import Run


def _measure_flow(
    links: field.Links, shape: LatticeSpec, flow: FlowSpec, context: Context
) -> dict[str, float]:
    from ..assembly.theory import make_lattice
    from ..observables.flow import FlowMeter
    from ..observables.meter import Apparatus
    from ..sampling.starts import onto_group

    require_memory(chain_bytes(RunSpec(shape, GaugeSpec(0), measure={"flow": flow})), "the flow")
    lattice = make_lattice(shape, context)
    is_exact = field.distance_from_group(links).max() < 1e-10  # Then it is measured as stored.
    start = lattice.pack(links) if is_exact else onto_group(lattice, links)
    apparatus = Apparatus(lattice, np.random.default_rng(0), poll=context.poll)
    meter = FlowMeter(apparatus, flow.action, flow.times, flow.step)
    return dict(zip(meter.columns, meter(start), strict=True))


def measure_file(
    path: Path,
    context: Context,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    flow: FlowSpec | None = None,
) -> dict[str, Any]:
    links, origin = read_with_origin(path, size, colors, context.reporter.warning)
    shape, loop = LatticeSpec(links.shape[:4], links.shape[-1]), field.polyakov(links)
    result = {
        "file": str(path),
        "size": list(shape.size),
        "colors": shape.colors,
        "plaquette": field.plaquette(links),
        "link_trace": field.link_trace(links),
        "polyakov_re": loop.real,
        "polyakov_im": loop.imag,
    }
    if flow:
        try:
            result |= _measure_flow(links, shape, flow, context)
        except InputError as error:
            raise InputError(f"cannot flow {path}: {error}") from None
    return result | ({"origin": origin} if origin else {})


def convert_file(
    source: Path,
    destination: Path,
    context: Context,
    size: Sequence[int] | None,
    colors: int | None,
) -> None:
    links, origin = read_with_origin(source, size, colors, context.reporter.warning)
    write_gauge(destination, links, origin=origin)


def smear_file(
    source: Path,
    destination: Path,
    run: Run,
    context: Context,
    size: Sequence[int] | None = None,
    network: str | None = None,
) -> None:
    from ..assembly.networks import build_network
    from ..assembly.theory import make_lattice
    from ..sampling.starts import onto_group

    writer_for(destination)
    spec, trained = run.spec, run.trained_weights()
    networks = replace(spec, effective=trained or spec.effective).networks()
    keys = {
        "effective": "effective.layers",
        "fermion": "fermion.layers",
        "gauge": "effective.gauge_layers",
    }
    wanted = [keys[network]] if network else list(keys.values())
    if not (key := next((key for key in wanted if networks.get(key)), None)):
        raise InputError(
            f"the run has no {' or '.join(f'[[{key}]]' for key in wanted)} to smear with"
        )
    colors, remark = spec.lattice.colors, context.reporter.warning
    try:
        links, origin = read_with_origin(source, size, colors, remark)
    except UnknownSize:
        links, origin = read_with_origin(source, spec.lattice.size, colors, remark)
    shape = LatticeSpec(links.shape[:4], spec.lattice.colors)
    if shape != spec.lattice:
        if any(layer.sharing == "link" for layer in networks[key]):
            raise InputError(f"{source} is not of lattice.size, which weights for each link need")
        context.reporter.warning(
            f"{source} is not of the run's lattice.size; the weights are used as they are"
        )
    require_memory(chain_bytes(replace(spec, lattice=shape)), "smearing it")
    home = run.directory.weights_file if trained and key != "fermion.layers" else "the run file"
    context.reporter.message(f"Smearing with {key} from {home}")
    run.announce_code(context.reporter.message)
    lattice = make_lattice(shape, context)
    layers = build_network(lattice, networks[key], spec.loops, run.find_input)
    # Without this mark, the field would pass for a member of the ensemble.
    marks = [origin.get("smeared"), f"{key} of {run.directory.path.resolve().name}"]
    origin["smeared"] = "; ".join(filter(None, marks))
    smeared = lattice.unpack(layers.forward(onto_group(lattice, links)))
    write_gauge(destination, smeared, origin=origin)
