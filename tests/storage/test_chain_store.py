import errno

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.errors import RunError
from slhmc_cli.storage import atomic, chainstore
from slhmc_cli.storage.chainstore import ChainStore, format_row
from slhmc_cli.storage.checkpoint import Progress


def filled(folder):
    store, progress = ChainStore(folder), Progress()
    for done, row in enumerate(
        [["n", "a", "b", "c"], [1, None, None, 0.1 + 0.2], [2, np.inf, 1e-300, None]]
    ):
        progress.done = done
        store.save(progress, [format_row(row)], {"links": np.full(50, float(done))})
    return store, progress


def test_rows_round_trip_and_a_torn_line_is_ignored(tmp_path):
    store, _ = filled(tmp_path)
    with store.rows_path.open("a") as file:
        file.write("3,0.12")
    expected = {"n": [1, 2], "a": [np.nan, np.inf], "b": [np.nan, 1e-300], "c": [0.1 + 0.2, np.nan]}
    np.testing.assert_equal(store.columns(), expected)


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_any_damaged_byte_is_harmless_or_noticed(tmp_path_factory, position, flip):
    store, _ = filled(tmp_path_factory.mktemp("chain"))
    data, warnings = bytearray((store.folder / "checkpoint.npz").read_bytes()), []
    data[position % len(data)] ^= flip
    (store.folder / "checkpoint.npz").write_bytes(data)
    progress, arrays = store.load(warnings.append)
    assert progress.done == (1 if warnings else 2)
    assert (arrays["links"] == progress.done).all()
    assert len(store.columns()["n"]) == progress.done


@pytest.mark.parametrize("damage", ["both checkpoints", "no checkpoints", "rows"])
def test_data_is_never_cut_without_a_sound_checkpoint(tmp_path, damage):
    store, _ = filled(tmp_path)
    if damage == "rows":
        store.rows_path.write_text(store.rows_path.read_text().replace("0.3", "0.4"))
    for path in tmp_path.glob("*.npz") if damage != "rows" else ():
        path.unlink() if damage == "no checkpoints" else path.write_bytes(b"junk")
    rows = store.rows_path.read_bytes()
    with pytest.raises(RunError, match="Restore the folder"):
        store.load(print)
    assert store.rows_path.read_bytes() == rows


@pytest.mark.parametrize("failing", [chainstore, atomic])
def test_a_full_disk_keeps_the_earlier_checkpoint(tmp_path, monkeypatch, failing):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    store, progress = filled(tmp_path)
    progress.done = 3
    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(failing, "flush_to_disk", full)
        store.save(progress, ["3,3,3,3\n"], {"links": np.zeros(1)})
    progress, _ = store.load(pytest.fail)
    store.save(progress, ["3,4,4,4\n"], {})
    assert store.columns()["a"][2:].tolist() == [4]
    assert not list(tmp_path.glob(".*"))
