"""The codes that say what is known of a value: 0 seen, -1 below it, 1 above it."""

import reprlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.checks import NotApplicableError, is_traced, unmasked

MAX_COSTLY = 16
"""The most columns of a row on the side where each doubles the cost."""


def as_codes(censored: Any, shape: tuple[int, ...]) -> Any:
    """Codes that broadcast with this shape: a NumPy array, unless they are traced."""
    codes = (
        jnp.asarray(unmasked(censored)) if is_traced(censored) else np.asarray(unmasked(censored))
    )
    meaning = "0 (seen), -1 (below the value) or 1 (above it)"
    if not any(jnp.issubdtype(codes.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
        raise ValueError(f"censored = {reprlib.repr(censored)} must hold the codes {meaning}")
    sizes = zip(codes.shape[::-1], shape[::-1], strict=False)
    fits = all(one == other or 1 in (one, other) for one, other in sizes)
    if not fits or codes.shape[-1:] not in ((), shape[-1:]):
        raise ValueError(
            f"censored has the shape {codes.shape}; it needs a code for each of the {shape} values"
        )
    if not isinstance(codes, Array) and (bad := ~np.isin(codes, (-1, 0, 1))).any():
        raise ValueError(f"censored holds {codes[bad][0]}; a code is {meaning}")
    return codes


def costly_counts(codes: Any, dim: int, flip: tuple[int, ...]) -> np.ndarray:
    """For each row. The costly side is above, or below in the columns of `flip`."""
    return np.sum(codes == np.where(np.isin(np.arange(dim), flip), -1, 1), axis=-1)


def require_affordable(counts: np.ndarray) -> None:
    if (most := counts.max(initial=0)) > MAX_COSTLY:
        raise NotApplicableError(
            f"a row has {most} columns that lie above their u, or below it if they are flipped; "
            f"the limit is {MAX_COSTLY}, because each doubles the cost"
        )


class Sides(NamedTuple):
    """What the codes may hold. It is static, and spares the work for the rest."""

    seen: bool = True
    costly: bool = True

    @staticmethod
    def of(codes: Any, dim: int, flip: tuple[int, ...]) -> "Sides":
        if is_traced(codes):
            return Sides()
        require_affordable(counts := costly_counts(codes, dim, flip))
        return Sides(bool(np.any(codes == 0)), bool(counts.any()))
