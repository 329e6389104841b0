"""Pytrees whose fixed part holds data, and whose concrete values stay float64 in any mode."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import orjson

from lpjax._base.checks import is_traced
from lpjax._base.flax_types import register_with_flax

Class = TypeVar("Class", bound="type[Record]")


class Fixed:
    """The fields that are no leaves. Equal contents share compiled programs, and can be stacked."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def to_json(self) -> bytes:
        def other(value: Any) -> Any:
            return dict(value) if isinstance(value, Mapping) else repr(value)

        options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
        return orjson.dumps(self.fields, other, options)

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.to_json()).digest()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fixed) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{', '.join(self.fields)}: {self._digest.hex()[:8]}>"


class Record:
    """The base of a frozen dataclass that `pytree` registers. Its caches start with "_"."""

    _MOVING: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _set(self, **fields: Any) -> None:
        """For constructors alone."""
        vars(self).update(fields)

    def _split(self) -> dict[str, Any]:
        """The fields, of which those in `_MOVING` become the children."""
        return self.__getstate__()

    def _join(self, fields: dict[str, Any]) -> None:
        """The inverse of `_split`. Fixed fields may have passed through JSON."""
        self._set(**fields)


def _strongly_typed(child: Any) -> Any:
    """A Python float would compile again once an optimiser has made it an array."""
    if type(child) is tuple:
        return tuple(map(_strongly_typed, child))
    return np.float64(child) if type(child) is float else child


def pytree(cls: Class) -> Class:
    """Rebuilding one runs no check, because JAX also stores gradients and axes in its structure."""
    names = cls._MOVING

    def flatten(self: Record) -> tuple[list[Any], Fixed]:
        fields = self._split()
        children = [_strongly_typed(fields.pop(name)) for name in names]
        return children, vars(self).setdefault("_fixed", Fixed(dict(sorted(fields.items()))))

    def flatten_with_keys(self: Record) -> tuple[list[Any], Fixed]:
        children, fixed = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, names), children, strict=True)), fixed

    def unflatten(fixed: Fixed, children: Iterable[Any]) -> Record:
        self = object.__new__(cls)
        self._join(fixed.fields | dict(zip(names, children, strict=True)) | {"_fixed": fixed})
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"lpjax.{cls.__name__}",
        serialize_auxdata=Fixed.to_json,
        deserialize_auxdata=lambda text: Fixed(orjson.loads(text)),
    )
    register_with_flax(cls, names)
    return cls


def array_module(array: Any) -> Any:
    """One formula serves both: NumPy needs no compiling and no 64-bit mode."""
    return jnp if isinstance(array, jax.Array) else np


def as_parameter(value: Any) -> Any:
    """A Python float, unless it is traced or a batch."""
    return value if is_traced(value) else np.array(value, float) if np.ndim(value) else float(value)


def side_by_side(values: Iterable[Any], like: Any) -> Any:
    """One value for each column, on a last axis, in the array type and precision of `like`."""
    values = list(values)
    xp = jnp if is_traced(values) else np
    with np.errstate(over="ignore"):
        joined = xp.stack(xp.broadcast_arrays(*values), axis=-1).astype(like.dtype)
    return array_module(like).asarray(joined)
