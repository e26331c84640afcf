"""`slhmc tune`: the keys of [md] that a run has tuned, or that it would."""

from dataclasses import replace
from typing import Any

import tomli_w

from ..assembly.theory import Theory
from ..execution.cluster import Cluster
from ..execution.context import Context
from ..spec.md_rules import tunes_itself, with_all_free
from ..spec.theory_keys import theory_of
from ..storage.dynamics import Tuned
from ..tuning.tuner import OWN_TRAJECTORIES
from ..workflow.chain import saved_links
from ..workflow.run import Run
from ..workflow.scan import Scan
from ..workflow.scan_work import Job, at_point, work_on
from ..workflow.stages import run_early_stage
from ..workflow.thermalization import Thermalization
from ..workflow.tuned import result_of, tune_alone

# Of a thermalization that is made only to tune on, at most.
_TRAJECTORIES = 200


def _is_thermalized(run: Run) -> bool:
    store, length = run.directory.thermalize, run.spec.thermalize.trajectories
    is_made = store.has_rows() and store.is_complete(length)
    return is_made and not (run.directory.stuck_note.exists() or run.conflicts())


def _tune_aside(context: Context, run: Run) -> Tuned:
    """Nothing is written."""
    spec = run.spec if run.spec.md.tune else with_all_free(run.spec, run.spec.md)
    if context.ranks.from_root(lambda: _is_thermalized(run)):
        theory = Theory(spec, context, run.find_input)
        links = saved_links(run.directory.thermalize, theory.lattice)
        return result_of(tune_alone(theory, spec, links), spec)
    count = min(max(spec.thermalize.trajectories, OWN_TRAJECTORIES), _TRAJECTORIES)
    spec = replace(spec, thermalize=replace(spec.thermalize, trajectories=count))
    context.reporter.message(f"Tuning [md] on {count} trajectories from the run's start.")
    chain = Thermalization(replace(run, spec=spec), context, is_stored=False)
    for number in range(1, count + 1):
        chain.advance(number)
    assert chain.tuner
    return result_of(chain.tuner, spec)


def run_tuning(run: Run, context: Context) -> dict[str, Any]:
    """A run that tunes itself is thermalized. Any other is left as it is."""
    if is_used := tunes_itself(run.spec):
        run_early_stage(run, context, trains=False)
    else:
        run.announce(context)
    tuned = (is_used and run.tuned()) or context.with_all_ranks(_tune_aside, run)
    plain = tuned.plain()
    return {
        "format": 1,
        "theory": theory_of(run.spec),
        "is_used": is_used,
        "settings": plain["md"],
        "tuned": tuned.task["keys"],
        "acceptance": tuned.acceptance,
        "trials": plain["trials"],
        "run_file": tomli_w.dumps({"md": plain["md"]}),
    }


def tune_points(scan: Scan, context: Context, cluster: Cluster) -> list[dict[str, Any]]:
    """The leaders of all lattices call this, and the first gets the results."""
    if all(tunes_itself(scan.run_of(point).spec) for point in scan.asked):
        work_on(scan, Job("thermalize"), context, cluster)
    results = []
    for point in scan.asked if cluster.is_root else ():
        with at_point(point, context):
            results.append(
                {"parameters": point.parameters} | run_tuning(scan.run_of(point), context)
            )
    return results
