"""The data of a fit as plain arrays, whatever the caller's library, settings and mesh."""

import contextlib
import decimal
import numbers
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._backend.compiling import standard_promotion
from lpjax._base.checks import as_dtype, is_traced

Tree = TypeVar("Tree")

_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
# By name, so that pandas need not be imported.
_MISSING = {"NoneType", "NAType", "MaskedConstant"}


def column_names(table: Any) -> list[str] | None:
    """The names in a table of pandas, polars, Arrow or `read_table`."""
    if isinstance(table, list | tuple | np.ndarray) or is_traced(table):
        return None
    names = getattr(
        table, "column_names" if hasattr(type(table), "column_names") else "columns", None
    )
    return None if names is None else [str(name) for name in names]


def _columns(table: Any) -> list[Any]:
    if hasattr(table, "iloc"):
        return [column for _, column in table.items()]
    if hasattr(table, "get_columns"):
        return list(table.get_columns())
    return list(table.columns if hasattr(table, "column_names") else np.asarray(table).T)


def _from_objects(name: str, cells: np.ndarray) -> np.ndarray:
    kinds = set(map(type, cells.flat))
    missing = {kind for kind in kinds if kind.__name__ in _MISSING}
    if others := [kind.__name__ for kind in kinds - missing if not issubclass(kind, _NUMBERS)]:
        raise ValueError(f"{name} must hold numbers, not {min(others)}")
    values = [np.nan if type(cell) in missing else float(cell) for cell in cells.flat]
    return np.array(values).reshape(cells.shape)


def _is_narrow(dtype: Any) -> bool:
    """Whether it is a float type such as bfloat16, whose values float32 holds exactly."""
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def as_numbers(name: str, table: Any) -> Any:
    """A NumPy array of the same values, or a JAX array if they are traced.

    Masked and missing values become NaN. Integers stay integers, since large ones would tie.
    """
    if is_traced(table):
        array = jnp.asarray(table)
        array = array.astype(as_dtype(None)) if _is_narrow(array.dtype) else array
    elif names := column_names(table):
        # One by one, or the library would force dates and numbers into one type.
        columns = zip(names, _columns(table), strict=True)
        return np.stack([as_numbers(f"the column {k!r} of {name}", v) for k, v in columns], axis=1)
    elif np.ma.isMaskedArray(table):
        missing = np.ma.getmaskarray(table)
        values = as_numbers(name, table.filled(0) if table.dtype == object else table.data)
        return np.where(missing, np.nan, values) if missing.any() else values
    elif isinstance(table, list | tuple) and any(map(np.ma.isMaskedArray, table)):
        return np.array([as_numbers(name, row) for row in table])
    else:
        array = np.asarray(table)
        if array.dtype == object:
            return _from_objects(name, array)
        array = array.astype(np.float64) if _is_narrow(array.dtype) else array
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    return array


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The JAX settings that a fit needs, whatever the user has chosen.

    NaN is no fault here: it marks a missing value, and a search leaves the support on purpose. By
    default an accelerator would multiply matrices to about three digits, in optax too.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_matmul_precision("highest"),
        standard_promotion(),
    ):
        yield


def gathered(array: Any) -> Any:
    """The whole array on every device of an explicit mesh, because a rank needs all the rows."""
    if not isinstance(array, Array):
        return array
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh  # pyright: ignore[reportAttributeAccessIssue]
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def varying_together(tree: Tree) -> Tree:
    """The same values, each of which now depends on all the others.

    Inside `shard_map`, a loop's state must vary by device from the start, and a gradient in a value
    that all devices share would be summed over them.
    """
    if not is_traced(tree):
        return tree
    anchor = jnp.stack([leaf.ravel()[0] == 0 for leaf in jax.tree.leaves(tree)]).any()
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)
