"""Networks and actions on NumPy arrays, built by the same code as in the commands.

A gauge field is a complex array [x, y, z, t, direction, row, column]. The gradient Ū of a real
function f has the same shape, with df = Σ Re tr Ū† dU for every change of U within the group.
"""

from ..storage.gaugefiles.formats import read_gauge, read_origin, write_gauge
from .actions import Action, Actions
from .bridges import as_jax, as_torch
from .function import Function
from .network import Network
from .wrapper import Gradients

__all__ = [
    "Action",
    "Actions",
    "Function",
    "Gradients",
    "Network",
    "as_jax",
    "as_torch",
    "read_gauge",
    "read_origin",
    "write_gauge",
]
