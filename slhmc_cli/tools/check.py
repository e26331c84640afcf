"""`slhmc check`: the numerical tests, on a run's own actions and networks. It writes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..actions.action import Sum
from ..assembly.model import Model
from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..execution.context import Context
from ..sampling.starts import smooth_links
from ..workflow.chain import saved_links
from ..workflow.run import Run
from ..workflow.seeds import make_generator
from . import verify

_EXACT, _SOLVED, _DIFFERENCED, _POWER = 1e-11, 1e-9, 1e-6, 0.3


@dataclass(frozen=True)
class Result:
    check: str
    subject: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.tolerance)


def _links(run: Run, theory: Theory, context: Context) -> Field:
    store, lattice = run.directory.thermalize, theory.lattice
    if store.has_rows() and not run.conflicts(frozenset({"thermalize"})):
        return saved_links(store, lattice)
    context.reporter.message("The run is not thermalized, so a random smooth field stands in.")
    generator = make_generator(run.spec, "tools", stream=1)
    return smooth_links(lattice, generator, 0.8 / lattice.colors**0.5)


def _model(run: Run, theory: Theory) -> Model | None:
    if not run.spec.effective:
        return None
    model, generator = (
        theory.model(run.trained_weights()),
        make_generator(run.spec, "tools", stream=2),
    )
    for name, parameter in model.parameters.items():
        # At zero a term drops out of its layer, and a fault in it would pass.
        zeros = parameter.values == 0
        parameter.values[zeros] = generator.uniform(0.002, 0.005, zeros.sum())
        parameter.frozen &= "layer" in name
    return model


def run_checks(run: Run, context: Context) -> Iterator[Result]:
    run.announce_code(context.reporter.message)
    theory, spec = Theory(run.spec, context, run.find_input), run.spec
    lattice, generator = theory.lattice, make_generator(spec, "tools")
    links, model = _links(run, theory, context), _model(run, theory)
    networks = {"fermion.layers": theory.fermions.smearing} if theory.fermions else {}
    if model:
        networks |= {
            "effective.layers": model.network,
            "effective.gauge_layers": model.gauge_network,
        }
    for name, network in networks.items():
        if network.layers:
            error = verify.covariance_error(lattice, network, links, generator)
            yield Result("gauge covariance", name, error, _EXACT)
            yield Result(
                "unitarity", name, verify.unitarity_error(lattice, network.forward(links)), _EXACT
            )
    for algorithm, learned in [("hmc", None), *([("slhmc", model)] if model else [])]:
        md, name = spec.md_for(algorithm), "effective action" if learned else "target action"
        sampler = hybrid_monte_carlo(theory, md, learned)
        exact = hybrid_monte_carlo(theory, md.exact(), learned).integrator
        action = Sum([scale.action for scale in exact.scales])
        fields = theory.pseudofermions(() if learned else md.hasenbusch)
        yield Result(
            "gauge invariance",
            name,
            verify.invariance_error(action, fields, links, generator),
            _SOLVED,
        )
        sampler.target.refresh(links, generator)
        yield Result("force", name, verify.force_error(action, links, generator), _DIFFERENCED)
        for owner, parameter in learned.parameters.items() if learned else ():
            if not parameter.frozen:
                error = verify.weight_error(action, parameter, links, generator)
                yield Result("weight gradient", owner, error, _DIFFERENCED)
        error = verify.reversibility_error(sampler.integrator, links, generator)
        yield Result("reversibility", algorithm, error, verify.reversibility_limit(md.tolerance))
        yield Result(
            "step-size scaling", algorithm, verify.order_error(exact, links, generator), _POWER
        )
        sampler.propose(links, generator)
        yield Result(
            "unitarity", algorithm, verify.unitarity_error(lattice, sampler.proposed_links), _EXACT
        )
