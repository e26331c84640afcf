"""A checkpoint cannot make its reader allocate more than the file's own size."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from slhmc_cli.storage.checkpoint import DamagedCheckpoint, read_checkpoint


def array_of_zeros(count, present):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (count,)}
    )
    return header.getvalue() + bytes(8 * present)


META = json.dumps({"format": 1, "arrays": ["links"], "progress": {}})
CASES = {
    "deflated array": (META, array_of_zeros(2**22, 2**22), zipfile.ZIP_DEFLATED, "compressed"),
    "bzip2 array": (META, array_of_zeros(2**20, 2**20), zipfile.ZIP_BZIP2, "compressed"),
    "deflated JSON": (META + " " * 2**24, array_of_zeros(1, 1), zipfile.ZIP_DEFLATED, "compressed"),
    "false shape": (META, array_of_zeros(2**40, 1), zipfile.ZIP_STORED, "header claims"),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_refused_before_anything_is_allocated(name):
    meta, array, compression, message = CASES[name]
    with zipfile.ZipFile("checkpoint.npz", "w", compression) as archive:
        archive.writestr("meta.json", meta)
        archive.writestr("links.npy", array)
    tracemalloc.start()
    with pytest.raises(DamagedCheckpoint, match=message):
        read_checkpoint(Path("checkpoint.npz"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21
