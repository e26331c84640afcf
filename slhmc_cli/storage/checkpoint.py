"""A checkpoint is a zip archive of `meta.json` and NumPy arrays, each with its CRC-32."""

import json
import os
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from .arrays import read_array_header

FORMAT = 1


class DamagedCheckpoint(Exception):
    pass


@dataclass
class Progress:
    """How far a chain has got, and which part of its CSV file belongs to that."""

    done: int = 0
    accepted: int = 0
    seconds: float = 0.0
    rows_bytes: int = 0
    rows_checksum: int = 0
    generators: list[dict[str, Any]] = field(default_factory=list)
    # `seconds` is the time of the updates; this is that of measuring and fitting. It is stored
    # beside the rest, so that the layout of format 1 stays as it is.
    other_seconds: float = 0.0


def write_checkpoint(file: BinaryIO, progress: Progress, arrays: dict[str, Any]) -> None:
    counts = asdict(progress)
    meta = {"format": FORMAT, "arrays": list(arrays), "progress": counts}
    meta["other_seconds"] = counts.pop("other_seconds")
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("meta.json", json.dumps(meta))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _check_sizes(archive: zipfile.ZipFile, length: int) -> None:
    """Nothing that is read from a checkpoint can then be larger than its file."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise zipfile.BadZipFile("it is compressed, which slhmc's checkpoints never are")
    if sum(max(member.file_size, member.compress_size) for member in members) > length:
        raise zipfile.BadZipFile("it claims to hold more than its own size")


def read_checkpoint(path: Path, with_arrays: bool = True) -> tuple[Progress, dict[str, Any]]:
    arrays = {}
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            _check_sizes(archive, os.fstat(file.fileno()).st_size)
            meta = json.loads(archive.read("meta.json"))
            if meta["format"] > FORMAT:
                raise InputError(f"{path} was written by a newer slhmc; please upgrade")
            if with_arrays and (member := archive.testzip()):
                raise zipfile.BadZipFile(f"the checksum of {member} is wrong")
            for name in dict.fromkeys(meta["arrays"]) if with_arrays else ():
                with archive.open(f"{name}.npy") as data:
                    read_array_header(data, archive.getinfo(f"{name}.npy").file_size)
                    data.seek(0)
                    arrays[name] = np.lib.format.read_array(data, allow_pickle=False)
            return Progress(
                **meta["progress"], other_seconds=meta.get("other_seconds", 0.0)
            ), arrays
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zipfile has no one error for a damaged archive
            raise DamagedCheckpoint(str(error)) from None
