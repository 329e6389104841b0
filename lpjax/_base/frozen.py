"""Frozen dataclasses that are pytrees, and their leaves by name."""

import collections
import dataclasses
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from lpjax._base.checks import as_real
from lpjax._base.exporting import register_for_export
from lpjax._base.flax_types import register_with_flax
from lpjax._base.interval import Interval

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees.

    Rebuilding one from its leaves runs no check, because JAX also stores gradients, axes and
    placeholders in that structure.
    """

    _derived: ClassVar[tuple[str, ...]] = ()
    """Cached properties that join the static fields."""

    def __init_subclass__(cls) -> None:
        own_init = "__init__" in cls.__dict__ or not inspect.get_annotations(cls)
        dataclasses.dataclass(init=not own_init, frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]
        fixed += cls._derived

        def flatten(self: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            state = self.__dict__
            return [state[name] for name in moving], tuple([getattr(self, n) for n in fixed])

        def flatten_with_keys(self: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, moving)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Frozen:
            self = object.__new__(cls)
            self.__dict__.update(zip(fixed + moving, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        register_for_export(cls, fixed, unflatten)
        register_with_flax(cls, moving)

    def _set(self, **fields: Any) -> None:
        """For constructors alone."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # pyright: ignore[reportArgumentType]
        parts = (f"{f.name}={shown(getattr(self, f.name))}" for f in fields if f.init)
        return f"{type(self).__name__}({', '.join(parts)})"


def shown(value: Any) -> str:
    if isinstance(value, Array | np.ndarray) and not isinstance(value, Tracer):
        return str(np.asarray(value))
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))}{',' * (len(value) == 1)})"
    return getattr(value, "__name__", None) or repr(value)


def as_parameter(name: str, value: Any, interval: Interval) -> Array:
    """A parameter as an array, refused if it is concrete and out of range."""
    array = as_real(name, value)
    interval.require(name, array)
    return array


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """The tree with its leaves in `dtype`.

    Concrete leaves are cast on the host, so that no float64 enters a float32 program.
    """

    def cast_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Tracer):
            return jnp.asarray(leaf, dtype)
        if isinstance(leaf, Array) and leaf.dtype == dtype and not leaf.weak_type:
            return leaf
        with np.errstate(over="ignore"):
            narrowed = np.asarray(leaf, dtype)
        if np.isinf(narrowed).any():
            raise ValueError(f"the parameter value {np.asarray(leaf)} is too large for {dtype}")
        return narrowed

    return jax.tree.map(cast_leaf, tree)


def _names(path: Sequence[Any]) -> tuple[str, str]:
    """A leaf's own field, and its whole path."""
    field = max((i for i, key in enumerate(path) if hasattr(key, "name")), default=0)
    own, whole = (jax.tree_util.keystr(tuple(path[i:])).removeprefix(".") for i in (field, 0))
    return own, whole


def parameters(copula: Any) -> dict[str, Any]:
    """The parameters by name: that of its field, or its whole path if others share the field's.

    So two parameters called p become "first.p" and "second.p", or "tree.p" and "tree.nests[0].p".
    Those of a user's function are "params[0]" and so on.

    Examples:
        >>> copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1.5, dim=3)
        >>> {name: float(value) for name, value in lpjax.parameters(copula).items()}
        {'theta': 2.0, 'p': 1.5}
    """
    named = [(*_names(path), leaf) for path, leaf in jax.tree_util.tree_leaves_with_path(copula)]
    uses = collections.Counter(own for own, _, _ in named)
    return {own if uses[own] == 1 else whole: leaf for own, whole, leaf in named}


def require_known(names: Any, known: Mapping[str, Any]) -> None:
    if unknown := set(names) - known.keys():
        raise ValueError(f"{min(unknown)!r} is not one of the parameters {list(known)}")


def replace_parameters(tree: Tree, values: Mapping[str, Any]) -> Tree:
    named = parameters(tree)
    require_known(values, named)
    named |= {name: as_real(name, value) for name, value in values.items()}
    return jax.tree.structure(tree).unflatten(named.values())


def _step(key: Any) -> Any:
    return next(getattr(key, field) for field in ("name", "idx", "key") if hasattr(key, field))


def leaf_ranges(tree: Any, ranges: Any) -> list[Interval | None]:
    """The range of each leaf, from dicts and lists nested as the tree is. None if it has none."""

    def follow(path: Sequence[Any]) -> Interval | None:
        found = ranges
        for step in map(_step, path):
            if found is None or isinstance(found, Interval):
                break
            found = found.get(step) if isinstance(found, Mapping) else found[step]
        return found

    return [follow(path) for path, _ in jax.tree_util.tree_leaves_with_path(tree)]
