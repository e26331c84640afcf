"""The combination of operators that comes nearest to making the ground state alone."""

import numpy as np

from .gamma import Series

# A direction of the earlier matrix is dropped if it is this small, or so many errors from zero.
_SMALLEST, _SIGNAL = 1e-9, 5.0


def ground_vector(early: Series, late: Series, deviations: Series | None = None) -> Series | None:
    """The v of the largest λ in C(late) v = λ C(early) v, with vᵀ C(early) v = 1.

    `deviations` are those of the earlier matrix, one for each bin. None if nothing has a signal.
    """
    sizes = np.sqrt(np.abs(early.diagonal()))
    scales = np.divide(1, sizes, where=sizes > 0, out=np.zeros_like(sizes))
    values, vectors = np.linalg.eigh(early * scales * scales[:, None])
    vectors = vectors * scales[:, None]
    is_kept = values > _SMALLEST * max(values[-1], 0)
    if deviations is not None:
        noise = np.hypot.reduce(np.einsum("ik,bij,jk->bk", vectors, deviations, vectors), axis=0)
        is_kept &= values > _SIGNAL * noise
    if not is_kept.any():
        return None
    basis = vectors[:, is_kept] / np.sqrt(values[is_kept])
    return np.asarray(basis @ np.linalg.eigh(basis.T @ late @ basis)[1][:, -1])
