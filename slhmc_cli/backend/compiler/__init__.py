"""Tracing Python into vector instructions, and keeping the compiled code."""

import os

from ...errors import InputError

try:
    import numba  # noqa: F401
except (ValueError, KeyError) as error:  # Numba reads its settings as it is imported.
    _names = ", ".join(sorted(name for name in os.environ if name.startswith("NUMBA_")))
    if not _names:
        raise
    raise InputError(f"Numba refuses one of the variables {_names}: {error!r}") from None
