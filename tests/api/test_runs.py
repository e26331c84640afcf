"""Python gives what the commands give."""

from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import document, numbers_in, slhmc, slhmc_json

from slhmc_cli import api
from slhmc_cli.errors import InputError, Interrupted

pytestmark = pytest.mark.filterwarnings("ignore:.*(errors|tau_int)")


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_run_from_a_dictionary_has_the_commands_numbers(finished, jobs):
    run = api.Run(document(), "mine", {"md.steps": np.int64(4), "lattice.size": (4, 2, 2, 4)})
    assert run.status()["next"] == "thermalize" and not run.directory.exists()
    with pytest.raises(Interrupted):
        run.produce(max_seconds=0)
    assert run.thermalize().trained() is None
    assert run.train().status()["next"] == "produce"
    assert numbers_in(run.produce(jobs=jobs).directory) == numbers_in(finished)
    assert run.trained()["scale"] == run.learning_curve()["weight:scale"][-1] != 1


def test_the_analysis_and_the_history_as_arrays(finished):
    run = api.Run(finished)
    with pytest.warns(UserWarning, match="hmc"):
        analysis = run.analyze(jackknife=True, plot=True)
    assert analysis.summary == slhmc_json("analyze", finished, "--jackknife")
    assert all(path.exists() for path in analysis.figures) and len(analysis.figures) > 2
    rows, entries = (
        analysis.table("polyakov_*", "hmc"),
        analysis.summary["ensembles"]["hmc"]["observables"],
    )
    assert rows.name[0] == "polyakov_re" and not rows.reliable[0]
    assert rows.error.tolist() == [entries[name]["error"] for name in rows.name]
    history = run.history("slhmc")
    assert analysis.estimate("plaquette", "slhmc").value == pytest.approx(
        history["plaquette"].mean()
    )
    assert history["stream"].tolist() == [0] * 30 + [1] * 30 and set(history["algorithm"]) == {
        "slhmc"
    }
    for call, words in [
        (lambda: analysis.table(), "name one of the analyzed algorithms: slhmc, hmc"),
        (lambda: analysis.estimate("plaquete", "hmc"), "did you mean plaquette"),
        (lambda: analysis.estimate("p*", "hmc"), "fits"),
        (lambda: run.history("hcm"), "algorithm must be one of"),
        (lambda: run.analyze(bin_size=0), "bin_size"),
        (lambda: run.learning_curve("slmc"), "trained tables: effective"),
        (lambda: run.measure(np.zeros((4, 2, 2, 4, 4, 2, 2))), r"not in SU\(2\)"),
        (lambda: run.measure(np.zeros(3)), "links are an array"),
        (lambda: run.measure(["missing.ildg", "too.ildg"]), "cannot read missing.ildg"),
        (lambda: run.densities(f.random_field((2,) * 4, 2)), "no trained predictor"),
        (lambda: api.Run(document()), "needs an `output`"),
        (lambda: api.Run(finished, overrides={"gauge.beta": 2}).produce(), "gauge.beta"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_a_chain_by_hand_is_that_stream_and_writes_nothing(finished):
    run, before = api.Run(finished, overrides={"produce.save_every": 1}), numbers_in(finished)
    chain, stored = run.chain("slhmc", stream=1), run.history("slhmc", 1, discarded=True)
    rows = chain.run(10)
    assert all((values == stored[name][:10]).all() for name, values in rows.items())
    row, links = chain.step(), chain.links
    assert row["trajectory"] == 11
    assert row["plaquette"] == pytest.approx(1 - f.gauge_action(links, 1.0) / (6 * 64))
    chain.links = rough = f.random_field((4, 2, 2, 4), 2, roughness=3)
    assert chain.links == pytest.approx(rough) and chain.step()["plaquette"] < row["plaquette"]
    with pytest.raises(InputError, match="the chain's lattice"):
        chain.links = f.random_field((2,) * 4, 2)
    assert numbers_in(finished) == before and not list(finished.rglob("configs"))


def test_files_and_arrays_are_measured_alike(finished):
    run, fields = api.Run(finished), [f.random_field((4, 2, 2, 4), 2, k) for k in range(3)]
    for k, links in enumerate(fields):
        api.write_gauge(f"{k}.npy", links, origin={"note": "mine"})
    api.convert("0.npy", "0.ildg")
    with pytest.raises(InputError, match="force=True"):
        api.convert("1.npy", "0.ildg")
    printed = slhmc_json("measure", "0.ildg", "1.npy", "2.npy", "--run", finished)
    assert run.measure(["0.ildg", Path("1.npy"), "2.npy"]) == printed
    assert run.measure(fields[0]).items() < printed[0].items()
    assert run.measure(np.array(fields)) == run.measure(fields)
    assert api.measure(fields[0], flow={"times": [0]})["charge_t0"] == pytest.approx(
        f.clover_charge(fields[0])
    )
    Path("t.csv").write_text(slhmc("measure", "0.npy", "1.npy", "2.npy", "--format", "csv").stdout)
    assert api.analyze("t.csv").summary == slhmc_json("analyze", "t.csv")
    assert api.analyze(api.measure(fields)).summary == api.analyze("t.csv").summary
    run.smear("0.ildg", "ours.ildg")
    slhmc("smear", "0.ildg", "theirs.ildg", "--run", finished)
    assert (api.read_gauge("ours.ildg") == api.read_gauge("theirs.ildg")).all()


def test_wrong_arguments_are_named(finished):
    run = api.Run(finished)
    with pytest.raises(InputError, match="max_seconds must be"):
        run.produce(max_seconds="1:00")
    with pytest.raises(InputError, match="trajectories must be"):
        (chain := run.chain()).run(-1)
    for measurements in ([], api.measure(chain.links)):
        with pytest.raises(InputError, match="the list that `measure` gives"):
            api.analyze(measurements)


def test_the_tools(finished):
    run = api.Run(finished)
    printed = slhmc_json("check", finished)["checks"]
    assert [result.error for result in run.check()] == [row["error"] for row in printed]
    assert "[produce.slhmc]" in run.compare(trajectories=20, trials=2)["run_file"]
    rows = api.bench(seconds=0, trajectories=False, quarks="none")["benchmarks"]
    assert all(row["seconds"] > 0 for row in rows) and rows
    assert api.Run(api.presets()["quick"]).directory == Path("results/quick")
