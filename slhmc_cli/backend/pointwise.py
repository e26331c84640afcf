"""The link-by-link kernels, at the public path from which layers import them."""

from .kernels.linkwise import (
    algebra_dot,
    clear,
    drift,
    imaginary_inner,
    inner,
    inner_each,
    kick,
    project,
    project_pullback,
    reunitarize,
    rotate,
    rotate_pullback,
    scale,
    scale_each,
    write,
)

__all__ = [
    "algebra_dot",
    "clear",
    "drift",
    "imaginary_inner",
    "inner",
    "inner_each",
    "kick",
    "project",
    "project_pullback",
    "reunitarize",
    "rotate",
    "rotate_pullback",
    "scale",
    "scale_each",
    "write",
]
