"""`slhmc bench`: kernels and whole trajectories, beside the machine's measured limits.

Each time is the fastest of repeats. Operations are counted as the textbook formula needs them.
"""

import platform
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..actions.action import Action, Point
from ..actions.gauge import GaugeAction
from ..assembly.capacity import require_capacity
from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import Theory
from ..backend import pointwise
from ..backend.compiler.native import work_clock
from ..backend.compiler.trace import LANES
from ..backend.groups.group import Field
from ..backend.kernels import peak
from ..backend.kernels.noise import draw_normal
from ..backend.kernels.rounding import round_field
from ..backend.layout.lattice import Lattice
from ..execution.context import Context
from ..network.loops import make_loop
from ..network.weights import Parameter, slopes_for
from ..quarks.solver import Solver
from ..ranks import BYTES, GLOBAL_SUMS, MESSAGES, NANOSECONDS, Ranks
from ..sampling.starts import smooth_links
from ..spec.gauge_keys import LayerSpec
from ..spec.memory import chain_bytes, link_field_bytes
from ..spec.parts import LAYERS, QUARKS
from ..spec.presets import find_preset
from ..spec.runfile import parse_run, read_run
from ..spec.schema import LatticeSpec
from ..spec.values import choice

# Beyond this volume the other quarks take minutes a row, and are timed only when asked for.
_ALL_QUARKS_UP_TO = 8**4
_QUARK_KEYS: dict[str, dict[str, Any]] = {name: {"action": name} for name in QUARKS}
_QUARK_KEYS["clover"] = {"action": "wilson", "csw": 1.0}


@dataclass(frozen=True)
class _Case:
    """`flops` and `doubles` moved are for one site; `count` is how many of it one call does."""

    name: str
    call: Callable[[], Any]
    flops: float | None = None
    doubles: float | None = None
    count: float = 1


def _fastest(call: Callable[[], Any], seconds: float, ranks: Ranks) -> tuple[float, Any]:
    """The time of a call, and the most `traffic` that a rank had in it."""
    best, repeats, deadline, batches = (np.inf, ranks.traffic), 1, work_clock() + seconds, 0
    while ranks.largest(batches < 2 or work_clock() < deadline):
        traffic, started = ranks.traffic.copy(), work_clock()
        for _ in range(repeats):
            call()
        own = [work_clock() - started, *(ranks.traffic - traffic)]
        most, batches = np.max(ranks.gather(own), axis=0), batches + 1
        if most[0] / repeats < best[0]:
            best = float(most[0] / repeats), most[1:] / repeats
        repeats *= 2 if most[0] < 2e-4 else 1
    return best


def _machine(lattice: Lattice, threads: int, seconds: float) -> dict[str, Any]:
    name, ranks = platform.processor() or platform.machine(), lattice.ranks
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    rounds = 200_000
    flops = sum(ranks.gather(threads)) * rounds * peak.FLOPS_PER_ROUND
    computing, _ = _fastest(lambda: peak.multiply_add(lattice, rounds, 0.5), seconds, ranks)
    stream = np.ones(2**25)  # 256 MiB, read and written
    streaming, _ = _fastest(lambda: np.negative(stream, out=stream), seconds, ranks)
    return {
        "cpu": name,
        "lanes": LANES,
        "peak_gflops": flops / computing / 1e9,
        "bandwidth_gb_per_second": 2 * ranks.size * stream.nbytes / streaming / 1e9,
    }


def _exchanges(traffic: Any) -> dict[str, float]:
    return {
        "exchange_bytes": float(traffic[BYTES]),
        "exchange_messages": float(traffic[MESSAGES]),
        "global_sums": float(traffic[GLOBAL_SUMS]),
        "exchange_seconds": float(traffic[NANOSECONDS]) / 1e9,
    }


def _force(action: Action, links: Field, out: Field) -> None:
    action.gradient(Point(links), out)


def _fermion_cases(solver: Solver, links: Field, mass: float) -> Iterator[_Case]:
    lattice, source = solver.lattice, solver.operator.new_vectors()
    vector, link = lattice.group.vector_size, lattice.group.link_size
    draw_normal(lattice, source, np.random.default_rng(0), parity=0)
    solver.operator.load(links)
    hop_flops, hop_doubles = 8 * 8 * lattice.colors**2 - vector, 8 * link + 2 * vector
    yield _Case("hopping term", lambda: solver.image(source), hop_flops, hop_doubles, 0.5)

    def solve() -> None:
        solver.solve(source, np.array([mass**2]), 1e-10)

    before = solver.effort.iterations
    solve()
    # Each link is read twice and a vector on half of the sites 11 times, in this many bytes each.
    sizes = (2 if lattice.is_large else 4, 4) if lattice.layout.has_wide_sites else (8, 8)
    doubles = (8 * link * sizes[0] + 5.5 * vector * sizes[1]) / 8
    yield _Case("solver iteration", solve, None, doubles, solver.effort.iterations - before)
    yield _Case("solve to 1e-10", solve)


def _quark_cases(name: str, shape: LatticeSpec, context: Context, links: Field) -> Iterator[_Case]:
    """With one pseudofermion of mass 0.1."""
    keys = _QUARK_KEYS[name]
    quarks = keys | {"mass": 0.1, "flavors": QUARKS[keys["action"]].flavors}
    lattice = {"size": list(shape.size), "colors": shape.colors}
    spec = parse_run({"lattice": lattice, "gauge": {"beta": 0}, "fermion": quarks})
    theory, generator = Theory(spec, context), np.random.default_rng(0)
    assert theory.fermions
    solver, md = theory.fermions.solver, replace(spec.md, tolerance=1e-5)
    theory.target(md).refresh(Point(links), generator)
    (phi,) = theory.pseudofermions()

    def propagate() -> None:
        list(solver.propagator(0.1, phi.field, phi.parity))

    before = theory.iterations
    propagate()
    yield _Case(f"{name}, solver iteration", propagate, count=theory.iterations - before)
    yield _Case(f"{name}, propagator", propagate)
    for precision in ["double", *["single"] * QUARKS[keys["action"]].has_single]:
        if precision == "double" or theory.lattice.layout.has_wide_sites:
            action = theory.target_scales(replace(md, precision=precision))[0].action
            out, own = action.lattice.new_links(), action.lattice.new_links()
            own = round_field(action.lattice, own, links) if action.lattice.is_single else links
            yield _Case(f"{name}, force in {precision}", partial(_force, action, own, out))


def _gauge_cases(theory: Theory, links: Field) -> Iterator[_Case]:
    lattice, n = theory.lattice, theory.lattice.colors
    out, momenta, link = lattice.new_links(), lattice.new_algebra(), lattice.group.link_size
    product, algebra = 32 if n == 2 else 8 * n**3, lattice.group.algebra_size
    plaquette = make_loop(lattice, "plaquette")
    yield _Case(
        "plaquette staples", lambda: plaquette.set_staples(out, links, 1.0), 48 * product, 8 * link
    )
    improved = GaugeAction(lattice, Parameter(["beta"], [1.0]), -0.331)
    yield _Case("improved gauge force", partial(_force, improved, links, out))
    yield _Case(
        "kick",
        lambda: pointwise.kick(lattice, momenta, out, links, 1e-12),
        4 * product,
        8 * (link + algebra),
    )
    yield _Case(
        "drift", lambda: pointwise.drift(lattice, out, momenta, 1e-3), None, 8 * link + 4 * algebra
    )
    layers = {
        f"stout {name}": LayerSpec("stout", (name,), (0.01,))
        for name in ("plaquette", "rectangle", "polyakov_space")
    }
    layers["flow step"] = LayerSpec(
        "flow", ("plaquette",), (1.0,), time=0.05, steps=1, integrator="rk3"
    )
    layers |= {
        name: LayerSpec(name, None, tuple(np.resize([0.6, 0.1, 0.3], len(kind.weights))))
        for name, kind in LAYERS.items()
        if kind.weights
    }
    layers |= {
        name: LayerSpec(name, **kind.options)
        for name, kind in LAYERS.items()
        if kind.style == "function" and lattice.volume <= 8**4  # They need much memory.
    }
    out.fill(0.0)  # Any other gradient would overflow, passed back again and again.
    for name, spec in layers.items():
        network = theory.builder.network([spec])
        plan, slopes = network.plan(lattice), slopes_for(network.parameters().values())
        yield _Case(f"{name}, forward", partial(plan.forward, links))
        yield _Case(f"{name}, backward", partial(plan.backward, out, slopes))


def _cases(theory: Theory, trajectories: bool, quarks: Sequence[str]) -> Iterator[_Case]:
    lattice, spec, generator = theory.lattice, theory.spec, np.random.default_rng(0)
    assert spec.fermion and theory.fermions
    links = smooth_links(lattice, generator, 0.5)
    # The solver's work depends on the field, so bring it near equilibrium.
    precision = "single" if lattice.layout.has_wide_sites and lattice.is_large else "double"
    md = replace(spec.md, integrator="omelyan", steps=8, tolerance=1e-3, precision=precision)
    warm_up = hybrid_monte_carlo(theory, md)
    for _ in range(100 if lattice.volume <= 8**4 else 10):
        warm_up.propose(links, generator)
        np.copyto(links, warm_up.proposed_links)
    assert isinstance(theory.fermions.solver, Solver)
    yield from _fermion_cases(theory.fermions.solver, links, spec.fermion.mass[0])
    yield from _gauge_cases(theory, links)
    for name in quarks:
        yield from _quark_cases(name, spec.lattice, theory.context, links)
    if trajectories:
        for name, model in [("HMC", None), ("SLHMC", theory.model())]:
            yield _Case(
                f"{name} trajectory",
                partial(hybrid_monte_carlo(theory, spec.md, model).propose, links, generator),
            )


def _chosen(quarks: str | None, volume: int) -> list[str]:
    if quarks is None:
        quarks = "all" if volume <= _ALL_QUARKS_UP_TO else "staggered"
    read = choice(*_QUARK_KEYS, "all", "none")
    names = [read(name.strip(), "--quarks") for name in quarks.split(",")]
    return [name for name in _QUARK_KEYS if {name, "all"} & set(names)]


def run_benchmarks(
    context: Context,
    size: Sequence[int],
    colors: int,
    seconds: float,
    trajectories: bool,
    quarks: str | None = None,
) -> dict[str, Any]:
    names = _chosen(quarks, prod(size))
    overrides = [f"lattice.size={list(size)}", f"lattice.colors={colors}"]
    if colors > 2:
        overrides += [
            f"gauge.beta={5.7 * colors**2 / 9}",
            "fermion.mass=0.1",
            "effective.mass=0.12",
        ]
    spec = read_run(find_preset("mh04-published"), overrides)
    needed, ranks = chain_bytes(spec) + 60 * link_field_bytes(spec.lattice), context.ranks
    require_capacity(spec.lattice, needed, "a benchmark of this size", context)
    context.shares_cores = False  # The rows must be those of the stated number of threads.
    theory, rows = Theory(spec, context), []
    threads = theory.lattice.team.size
    machine, volume = _machine(theory.lattice, threads, seconds), theory.lattice.volume
    for case in _cases(theory, trajectories, names):
        context.poll()
        time, sent = (total / case.count for total in _fastest(case.call, seconds, ranks))
        gflops = case.flops and case.flops * volume / time / 1e9
        traffic = case.doubles and 8 * case.doubles * volume / time / 1e9
        rows.append(
            {
                "name": case.name,
                "seconds": time,
                "ns_per_site": time / volume * 1e9,
                "gflops": gflops,
                "share_of_peak": gflops and gflops / machine["peak_gflops"],
                "share_of_bandwidth": traffic and traffic / machine["bandwidth_gb_per_second"],
            }
            | (_exchanges(sent) if ranks.size > 1 else {})
        )
    return {
        "format": 1,
        "machine": machine,
        "size": list(size),
        "colors": colors,
        "threads": threads,
        "ranks": ranks.size,
        "grid": (theory.lattice.layout.tiling.box // theory.lattice.layout.block).tolist(),
        "benchmarks": rows,
    }
