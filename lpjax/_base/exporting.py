"""Lets `jax.export` serialise lpjax's pytrees.

Static fields are written as JSON. Classes and functions go by name, and are looked for only among
those that the process already has, so loading imports nothing and runs nothing.
"""

import functools
import inspect
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Class = TypeVar("Class", bound=type)
Unflatten = Callable[[tuple[Any, ...], Any], Any]

_WORKAROUND = "export a function that takes the parameters and builds the copula itself"
# The static fields and the builder of the class that was last registered under each name.
_NEWEST: dict[str, tuple[Sequence[str], Unflatten]] = {}
_CONTAINERS: dict[str, Unflatten] = {
    "NoneType": lambda _, children: None,
    "dict": lambda keys, children: dict(zip(keys, children, strict=True)),
    "list": lambda _, children: list(children),
    "tuple": lambda _, children: tuple(children),
}


class _RepeatedName(str):
    """JAX refuses a name twice, yet a class that is defined again must write the same one."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__


def _name_of_class(cls: type) -> str:
    # lpjax's private modules may move between releases.
    is_own = cls.__module__.startswith("lpjax.")
    return f"{cls.__module__.partition('._')[0] if is_own else cls.__module__}.{cls.__qualname__}"


def _function_named(module: str, name: str) -> Any:
    found = sys.modules.get(module)
    for part in name.split("."):
        found = inspect.getattr_static(found, part, None)
    found = found.__func__ if isinstance(found, staticmethod) else found
    return found if callable(found) else None


def _encode(value: Any, field: str) -> Any:
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is tuple:
        return [_encode(entry, field) for entry in value]
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, jax.tree_util.PyTreeDef):
        return {"structure": _encode_structure(value, field)}
    name = [getattr(value, part, "") for part in ("__module__", "__qualname__")]
    if _function_named(*name) is value:
        return {"function": name}
    raise ValueError(
        f"{field} holds {value!r}, which cannot be serialised. A static field may hold numbers, "
        "text, tuples, and functions that are defined with `def` at the top level of a module. "
        f"For anything else, {_WORKAROUND}"
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "dtype" in value:
        return np.dtype(value["dtype"])
    if "structure" in value:
        return jax.tree.structure(_tree_of_zeros(value["structure"]))
    if (function := _function_named(*value["function"])) is None:
        raise ValueError(
            f"the exported program names the function {'.'.join(value['function'])}: "
            f"import or define it before loading, or {_WORKAROUND}"
        )
    return function


def _fields(cls: type, values: Any) -> dict[str, Any]:
    fields = zip(_NEWEST[_name_of_class(cls)][0], values or (), strict=True)
    return {field: _encode(value, f"{cls.__name__}.{field}") for field, value in fields}


def _build(name: str, aux_data: Any, children: Sequence[Any]) -> Any:
    if name not in _NEWEST:
        raise ValueError(f"the exported program names {name}: import or define it before loading")
    fields, unflatten = _NEWEST[name]
    if aux_data.keys() != set(fields):
        raise ValueError(
            f"{name} has the static fields {sorted(fields)}, "
            f"but was exported with {sorted(aux_data)}"
        )
    return unflatten(tuple(_decode(aux_data[field]) for field in fields), children)


def _encode_structure(structure: Any, field: str) -> Any:
    """None for a leaf, and else a node's name, its static data and its children."""
    if (node := structure.node_data()) is None:
        return None
    (cls, values), children = node, [_encode_structure(c, field) for c in structure.children()]
    if cls.__module__ == "builtins" and cls.__name__ in _CONTAINERS:
        return [cls.__name__, _encode(tuple(values or ()), field), children]
    if (name := _name_of_class(cls)) not in _NEWEST:
        raise ValueError(f"{field} holds a {name}, which cannot be serialised: {_WORKAROUND}")
    return [name, _fields(cls, values), children]


def _tree_of_zeros(node: Any) -> Any:
    if node is None:
        return 0
    name, stored, children = node[0], node[1], [_tree_of_zeros(child) for child in node[2]]
    if name in _CONTAINERS:
        return _CONTAINERS[name](_decode(stored), children)
    return _build(name, stored, children)


def register_for_export(cls: type, static: Sequence[str], unflatten: Unflatten) -> None:
    """`static` names the entries of the auxiliary data. A name loads as its newest class."""
    name = _name_of_class(cls)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_RepeatedName(name) if name in _NEWEST else name,
        serialize_auxdata=lambda values: json.dumps(_fields(cls, values)).encode(),
        deserialize_auxdata=json.loads,
        from_children=functools.partial(_build, name),
    )
    _NEWEST[name] = (static, unflatten)


def exportable(cls: Class) -> Class:
    """For a named tuple that a public function returns."""
    register_for_export(cls, (), lambda _, children: cls(*children))
    return cls
