"""A run executes its own copy of a layer's source, says so, and executes nothing else."""

import importlib.util
import py_compile
from pathlib import Path

import pytest
from setups import numbers_in, slhmc, with_own_layer

from slhmc_cli.api import Actions
from slhmc_cli.errors import InputError
from slhmc_cli.execution.cluster import Cluster
from slhmc_cli.execution.context import Context, Reporter
from slhmc_cli.workflow.produce import produce
from slhmc_cli.workflow.run import find_run

EDIT = "1 / (6 * self.lattice.colors)", "1 / (2 * self.lattice.colors)"


def edit(path):
    assert EDIT[0] in path.read_text()
    path.write_text(path.read_text().replace(*EDIT))


def test_editing_the_file_while_a_command_runs_changes_nothing():
    class Editing(Reporter):
        def advance(self, label, done, accepted):
            if EDIT[0] in Path("own.py").read_text():
                edit(Path("own.py"))

    path = with_own_layer()
    produce(find_run(path, Path("calm")), Context(), Cluster(), jobs=1)
    produce(find_run(path, Path("edited")), Context(Editing()), Cluster(), jobs=1)
    assert EDIT[1] in Path("own.py").read_text()
    assert numbers_in("edited") == numbers_in("calm")


def test_an_edit_before_the_copy_is_made_is_noticed():
    run = find_run(with_own_layer())
    edit(Path("own.py"))
    with pytest.raises(InputError, match=r"own\.py changed while"):
        produce(run, Context(), Cluster(), jobs=1)
    assert not list(Path("results/own/inputs").iterdir())


def test_an_edited_copy_is_refused_and_a_lost_one_is_made_again():
    slhmc("train", with_own_layer())
    (copy,) = Path("results/own/inputs").iterdir()
    edit(copy)
    assert "has changed since" in slhmc("produce", "own.toml", status=2).stderr
    assert "effective.layers.1.type" in slhmc("produce", "results/own", status=2).stderr
    copy.unlink()
    slhmc("produce", "own.toml", "--jobs", 1)
    assert copy.read_text() == Path("own.py").read_text()


def test_bytecode_beside_the_source_is_neither_run_nor_written():
    slhmc("train", with_own_layer())
    (copy,) = Path("results/own/inputs").iterdir()
    assert not Path("__pycache__").exists()
    Path("other.py").write_text("raise ValueError('the bytecode ran')")
    for source in (copy, Path("own.py")):
        mode = py_compile.PycInvalidationMode.UNCHECKED_HASH
        cached = importlib.util.cache_from_source(source)
        py_compile.compile("other.py", cached, invalidation_mode=mode)
    slhmc("produce", "results/own", "--jobs", 2)
    slhmc("check", "own.toml", "-o", "unopened")


@pytest.mark.parametrize("command", ["train", "check"])
def test_the_code_is_named_before_it_runs(command):
    path = with_own_layer("import numpy as np", "raise SystemExit('it ran')")
    error = slhmc(command, path, status=2).stderr
    named = error.index("executes the Python code in own.py, for effective.layers.1")
    assert named < error.index("it ran")


def test_the_api_names_the_code_too(caplog):
    Actions(with_own_layer())
    assert "executes the Python code in own.py" in caplog.text
