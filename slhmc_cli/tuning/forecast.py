"""The variance σ² of ΔH and the work of a trajectory, for settings that have not been tried.

σ² is a sum of terms: one or two for each time scale, from the stiffness of its force, and one for
each shortcut in the quarks' force. Their constants were fitted to thirteen small theories, and
`corrections` mends them with the trajectories of the theory at hand. Steps may be arrays.
"""

from dataclasses import dataclass
from typing import Any

from ..sampling.integrator import SCHEMES, forces_per_step
from .readings import Readings, Shortcut, Stiffness
from .work import Prices

# A term of σ², with the names of the corrections that multiply it. A name's first word is its kind.
Term = tuple[tuple[str, ...], Any]

# The longest drift of a step, which the next finer scale divides.
_LONGEST_DRIFT = {name: max(fractions[1::2]) for name, fractions in SCHEMES.items()}
# With step h and frequency ω, a force adds |dF/dτ|² h⁴ (a + b (h ω)^k). These are a, b and k.
_GAUGE = {"leapfrog": (0.038, 0.017, 3), "omelyan": (2e-4, 3e-6, 8), "omelyan4": (0.0, 5e-9, 8)}
# The quarks' force is far from linear, so b also has a power of |dF/dτ|² per degree of freedom.
_QUARKS = {
    "leapfrog": (0.038, 0.017, 3, 0.3),
    "omelyan": (2e-4, 5e-5, 6, 1.0),
    "omelyan4": (0.0, 2e-6, 4, 0.5),
}
# σ² over |δF|², and what no step removes, such as the jumps of the overlap action.
_TOLERANCE, _FUNCTION, _FLOOR = 0.15, 0.35, 0.002


@dataclass(frozen=True)
class Forecast:
    readings: Readings
    prices: Prices
    # The number of real momenta.
    freedom: int
    length: float

    def _scales(
        self, integrator: str, steps: Any, heavier: Any, gauge: Any
    ) -> list[tuple[Stiffness, Any, Any]]:
        """From coarse to fine: each force with its step, and how often it is evaluated."""
        readings, forces = self.readings, forces_per_step(integrator)
        if not readings.quarks:
            return [(readings.gauge, self.length / (steps * gauge), steps * gauge * forces)]
        step, count = self.length / steps, steps * forces
        scales = [(readings.quarks[0], step, count + 1)]
        for rest in readings.quarks[1:]:
            # With one substep both share a scale.
            is_nested = heavier > 1
            step = step * _LONGEST_DRIFT[integrator] ** is_nested / heavier
            count = count * forces**is_nested * heavier
            scales.append((rest, step, count + 1))
        step = step * _LONGEST_DRIFT[integrator] / gauge
        return [*scales, (readings.gauge, step, count * forces * gauge)]

    def step_terms(self, integrator: str, steps: Any, heavier: Any, gauge: Any) -> list[Term]:
        *quarks, (force, step, _) = self._scales(integrator, steps, heavier, gauge)
        a, b, k = _GAUGE[integrator]
        size = force.slope * step**4 * (a + b * (step * force.frequency) ** k)
        terms: list[Term] = [((f"gauge {integrator}",), size), (("floor",), _FLOOR)]
        a, b, k, power = _QUARKS[integrator]
        names = "steep", f"scheme {integrator}", f"masses {self.readings.hasenbusch}"
        for force, step, _ in quarks:
            steep = b * (step * force.frequency) ** k * (force.slope / self.freedom) ** power
            base = force.slope * step**4
            terms += [((f"quarks {integrator}",), a * base), (names, steep * base)]
        return terms

    def shortcut_terms(self, tolerance: Shortcut, function: Shortcut) -> list[Term]:
        # The error of a force adds up until the field has forgotten where it was.
        time = min(self.length, 1.0) ** 2
        return [
            (("tolerance", f"choice {tolerance.keys}"), _TOLERANCE * time * tolerance.error),
            (("function", f"choice {function.keys}"), _FUNCTION * time * function.error),
        ]

    def work(self, integrator: str, steps: Any, heavier: Any, gauge: Any, share: Any) -> Any:
        """`share` is what the shortcuts leave of the force's solves."""
        *quarks, (_, _, count) = self._scales(integrator, steps, heavier, gauge)
        prices = self.prices
        work = prices.trajectory + prices.iteration * self.readings.solves
        work += prices.gauge_force * count
        for index, (force, _, count) in enumerate(quarks):
            smearing = prices.quark_force * (heavier > 1 if index else 1)
            work = work + count * (smearing + prices.iteration * force.solves * share)
        return work
