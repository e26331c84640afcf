"""The updates that a run file describes."""

from collections.abc import Callable
from dataclasses import replace

from ..sampling.hmc import HybridMonteCarlo
from ..sampling.integrator import Integrator
from ..sampling.update import Update
from ..spec.parts import UPDATES
from ..spec.schema import EffectiveSpec, MdSpec
from .lookup import code_of
from .model import Model
from .theory import Theory


def build_integrator(theory: Theory, md: MdSpec, model: Model | None = None) -> Integrator:
    scales = theory.effective_scales(md, model) if model else theory.target_scales(md)
    return Integrator(md.integrator, scales, md.length, theory.context.poll)


def hybrid_monte_carlo(theory: Theory, md: MdSpec, model: Model | None = None) -> HybridMonteCarlo:
    """SLHMC with a model, HMC without."""
    if theory.fermions:
        theory.fermions.solver.most_iterations = md.max_iterations
    if model:
        md = replace(md, hasenbusch=())
    return HybridMonteCarlo(theory.target(md), build_integrator(theory, md, model))


def build_update(theory: Theory, algorithm: str, trained: Callable[[], EffectiveSpec]) -> Update:
    """What `produce` runs. `trained` is asked only by an update that has learned."""
    kind = UPDATES[algorithm]
    model = theory.model(trained()) if kind.learned else None
    return code_of(kind)(theory, theory.spec.md_for(algorithm), model)
