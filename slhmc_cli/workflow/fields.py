"""Measuring and smearing gauge files, and the weights that tools outside the stages use."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..spec.memory import chain_bytes, require_memory
from ..spec.schema import EffectiveSpec, FlowSpec, GaugeSpec, LatticeSpec, MeasureSpec, RunSpec
from ..storage.gauge import field
from ..storage.gauge.files import read_gauge, write_gauge, writer_for
from ..storage.gauge.payload import UnknownSize
from ..storage.weights import read_weights
from .context import Context
from .run import Run


def measure_file(
    path: Path,
    context: Context,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    flow: FlowSpec | None = None,
) -> dict[str, Any]:
    links = read_gauge(path, size, colors)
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
        from ..backend.lattice import Lattice
        from .meters import flow_columns, measure_flow
        from .sampling import onto_group

        require_memory(
            chain_bytes(RunSpec(shape, GaugeSpec(0), measure=MeasureSpec(flow=flow))), "the flow"
        )
        context.watch_compiler()
        lattice = Lattice(shape.size, shape.colors, context.threads_for(shape))
        is_exact = field.distance_from_group(links).max() < 1e-10  # Then it is measured as stored.
        start = lattice.pack(links) if is_exact else onto_group(lattice, links)
        values = measure_flow(lattice, start, flow, context.poll)
        result |= dict(zip(flow_columns(flow), values, strict=True))
    return result


def trained_weights(run: Run) -> EffectiveSpec | None:
    """The result of a finished training that belongs to these settings, if there is one."""
    directory = run.directory
    if not (run.spec.train and run.spec.train.steps and directory.weights_seal.exists()):
        return None
    if conflicts := run.conflicts(frozenset({"train"})):
        raise run.refusal(conflicts[0])
    return read_weights(directory.weights_file).effective


def smear_file(
    source: Path,
    destination: Path,
    run: Run,
    context: Context,
    size: Sequence[int] | None = None,
    network: str | None = None,
) -> None:
    from ..backend.lattice import Lattice
    from .sampling import onto_group
    from .theory import build_network

    writer_for(destination)
    spec, trained = run.spec, trained_weights(run)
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
    try:
        links = read_gauge(source, size, spec.lattice.colors)
    except UnknownSize:
        links = read_gauge(source, spec.lattice.size, spec.lattice.colors)
    shape = LatticeSpec(links.shape[:4], spec.lattice.colors)
    if shape != spec.lattice:
        if any(layer.sharing == "link" for layer in networks[key]):
            raise InputError(f"{source} is not of lattice.size, which weights for each link need")
        context.reporter.warning(
            f"{source} is not of the run's lattice.size; the weights are used as they are"
        )
    require_memory(chain_bytes(replace(spec, lattice=shape)), "smearing it")
    origin = run.directory.weights_file if trained and key != "fermion.layers" else "the run file"
    context.reporter.message(f"Smearing with {key} from {origin}")
    context.watch_compiler()
    lattice = Lattice(shape.size, shape.colors, context.threads_for(shape))
    layers = build_network(lattice, networks[key], spec.loops, run.find_input)
    write_gauge(destination, lattice.unpack(layers.forward(onto_group(lattice, links))))
