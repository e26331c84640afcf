"""Measuring, converting and smearing gauge files."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from ..storage.gaugefiles.reading import Origin
from ..workflow.run import Run
from ..workflow.seeds import make_generator

if TYPE_CHECKING:
    from ..assembly.theory import Theory
    from ..backend.groups.group import Field
    from ..backend.layout.lattice import Lattice


def _packed(lattice: "Lattice", links: field.Links) -> "Field":
    from ..sampling.starts import onto_group

    is_exact = field.distance_from_group(links).max() < 1e-10  # Then it is measured as stored.
    return lattice.pack(links) if is_exact else onto_group(lattice, links)


class RunMeasurer:
    """The measurements that a run asks for, and the q of its bias, on stored fields."""

    def __init__(self, run: Run, context: Context) -> None:
        self.run, self._context, self._bias = run, context, run.trained_bias()
        self._theory: Theory | None = None
        run.announce_code(context.reporter.message)
        if run.spec.bias and not self._bias:
            context.reporter.warning("the run's bias is not trained yet, so q is left out")

    def __call__(self, links: field.Links) -> dict[str, Any]:
        from ..assembly.meters import Meters
        from ..assembly.theory import Theory

        spec, shape = self.run.spec, self.run.spec.lattice
        if links.shape[:4] != shape.size:
            raise InputError(
                f"its size is {list(links.shape[:4])}, and lattice.size is {list(shape.size)}"
            )
        theory = self._theory = self._theory or Theory(spec, self._context, self.run.find_input)
        # Noise follows from the seed and the field, so a result repeats and no two fields share it.
        digest = hashlib.sha256(np.ascontiguousarray(links).data).digest()
        generator = make_generator(spec, "tools", stream=int.from_bytes(digest[:8]), measuring=True)
        meters, packed = Meters(theory, generator), _packed(theory.lattice, links)
        result: dict[str, Any] = dict(zip(meters.columns, meters.row(packed, 0), strict=True))
        if self._bias:
            result["q"] = theory.bias(self._bias).charge.value(packed)
        return result


def _measure_flow(
    links: field.Links, shape: LatticeSpec, flow: FlowSpec, context: Context
) -> dict[str, float]:
    from ..assembly.theory import make_lattice
    from ..observables.flow import FlowMeter
    from ..observables.meter import Apparatus

    require_memory(chain_bytes(RunSpec(shape, GaugeSpec(0), measure={"flow": flow})), "the flow")
    lattice = make_lattice(shape, context)
    apparatus = Apparatus(lattice, np.random.default_rng(0), poll=context.poll)
    meter = FlowMeter(apparatus, flow.action, flow.times, flow.step)
    return dict(zip(meter.columns, meter(_packed(lattice, links)), strict=True))


def _read_for(
    run: Run, path: Path, size: Sequence[int] | None, context: Context
) -> tuple[field.Links, Origin]:
    """The run says what the file does not."""
    shape, remark = run.spec.lattice, context.reporter.warning
    try:
        return read_with_origin(path, size, shape.colors, remark)
    except UnknownSize:
        return read_with_origin(path, shape.size, shape.colors, remark)


def measure_file(
    path: Path,
    context: Context,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    flow: FlowSpec | None = None,
    measurer: RunMeasurer | None = None,
) -> dict[str, Any]:
    if measurer:
        links, origin = _read_for(measurer.run, path, size, context)
    else:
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
    if measurer:
        try:
            result |= measurer(links)
        except InputError as error:
            raise InputError(f"cannot measure {path} for the run: {error}") from None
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
    bias = run.trained_bias()
    networks = replace(spec, effective=trained or spec.effective, bias=bias or spec.bias).networks()
    keys = {
        "effective": "effective.layers",
        "fermion": "fermion.layers",
        "gauge": "effective.gauge_layers",
        "bias": "bias.layers",
    }
    wanted = [keys[network]] if network else list(keys.values())
    if not (key := next((key for key in wanted if networks.get(key)), None)):
        raise InputError(
            f"the run has no {' or '.join(f'[[{key}]]' for key in wanted)} to smear with"
        )
    links, origin = _read_for(run, source, size, context)
    shape = LatticeSpec(links.shape[:4], spec.lattice.colors)
    if shape != spec.lattice:
        if any(layer.sharing == "link" for layer in networks[key]):
            raise InputError(f"{source} is not of lattice.size, which weights for each link need")
        context.reporter.warning(
            f"{source} is not of the run's lattice.size; the weights are used as they are"
        )
    require_memory(chain_bytes(replace(spec, lattice=shape)), "smearing it")
    home: Path | str = "the run file"
    if key.startswith("effective") and trained:
        home = run.directory.weights_file
    elif key == "bias.layers" and run.directory.bias_seal.exists():
        home = run.directory.bias_file
    context.reporter.message(f"Smearing with {key} from {home}")
    run.announce_code(context.reporter.message)
    lattice = make_lattice(shape, context)
    layers = build_network(lattice, networks[key], spec.loops, run.find_input)
    # Without this mark, the field would pass for a member of the ensemble.
    marks = [origin.get("smeared"), f"{key} of {run.directory.path.resolve().name}"]
    origin["smeared"] = "; ".join(filter(None, marks))
    smeared = lattice.unpack(layers.forward(onto_group(lattice, links)))
    write_gauge(destination, smeared, origin=origin)
