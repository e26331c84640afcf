"""Named arrays of weights, and the `.npz` files that hold them."""

import hashlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .values import wrong

FORMAT = 1
_LARGEST_FILE = 2**30
# Members of a file that are no weights.
_FORMAT, DESCRIPTION = "format", "description"


class Arrays(Mapping[str, Any]):
    """Like the other settings, they are compared by their content and never change."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = {name: np.array(array, float) for name, array in arrays.items()}

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        """It tells any two apart, as that of a number does."""
        parts = [(name, a.shape, a.tobytes().hex()) for name, a in sorted(self._arrays.items())]
        return f"Arrays({hashlib.sha256(repr(parts).encode()).hexdigest()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arrays) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def of_layer(self, name: str) -> "Arrays":
        """From a whole network's: those of the layer with this name, or else of its only one."""
        owners = {key.rpartition(".")[0] for key in self}
        owner = next((o for o in (name, name.removeprefix("gauge_")) if o in owners), None)
        if owner is None and len(owners) != 1:
            raise InputError(f"it has no arrays for {name}, only {', '.join(self) or 'none'}")
        prefix = f"{owner or owners.pop()}.".lstrip(".")
        return Arrays({k.removeprefix(prefix): v for k, v in self.items() if k.startswith(prefix)})


def real_arrays(given: Mapping[str, Any], key: str) -> Arrays:
    for name, value in given.items():
        try:
            array = np.asarray(value)
        except ValueError:  # Its rows have different lengths.
            array = np.asarray(None)
        if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise wrong(f"{key}{name}", value, "an array of real, finite numbers")
    return Arrays(given)


def read_members(path: Path) -> dict[str, Any]:
    """All but the format. A file without one, as `numpy.savez` writes it, is of the first."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_FILE:
                raise ValueError(f"it holds over {_LARGEST_FILE >> 30} GiB")
        with np.load(path, allow_pickle=False) as file:
            members = {name: np.asarray(file[name]) for name in file.files}
        version = int(members.pop(_FORMAT, FORMAT))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # A damaged archive or header can raise almost anything.
        raise InputError(f"{path} is not a readable .npz file: {error}") from None
    if version > FORMAT:
        raise InputError(f"{path} was written by a newer slhmc; please upgrade")
    return members


def read_arrays(path: Path) -> Arrays:
    members = {name: array for name, array in read_members(path).items() if name != DESCRIPTION}
    return real_arrays(members, f"{path}: ")


def npz_content(members: Mapping[str, Any]) -> bytes:
    """The same bytes for the same members."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, array in {_FORMAT: FORMAT, **members}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return content.getvalue()
