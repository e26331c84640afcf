"""What versions up to 0.2.0 measured wrongly, and a run directory may therefore still hold."""

from ..network.stability import unstable_measurement
from ..observables.column_names import HADRON
from ..spec.schema import RunSpec
from .doubts import NAMES, Doubt
from .ensemble import Ensemble

VERSIONS = {"0.1.0", "0.2.0"}
# Their solves left an error of 1e-3 on a slice where the pion is this far below that of the source.
_UNRESOLVED = 1e-16


def judge_old_rows(ensemble: Ensemble, spec: RunSpec) -> None:
    def mean(name: str) -> float:
        return max((series.mean() for series in ensemble.series(name).values()), default=0.0)

    advice = "measure saved fields again, or start a new run"
    slices = [
        match[0]
        for match in map(HADRON.fullmatch, ensemble.observables)
        if match
        and mean(f"pion{match['species']}_t{match['time']}")
        < _UNRESOLVED * mean(f"pion{match['species']}_t0")
    ]
    text = f"at the longest times, {NAMES} fell below what version 0.2.0 could solve for; {advice}"
    ensemble.doubts.on(slices, Doubt("unresolved", text))
    flow = spec.measure.get("flow")
    if flow and (problem := unstable_measurement(flow.action, flow.times, flow.step)):
        flowed = [name for name in ensemble.observables if name.startswith(("energy", "charge"))]
        text = f"{problem}, and version 0.2.0 measured {NAMES} with it; {advice}"
        ensemble.doubts.on(flowed, Doubt("unstable_flow", text))
