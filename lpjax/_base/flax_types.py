"""Makes lpjax's pytrees known to Flax, whichever of the two is imported first.

Flax looks a value's exact type up in its own registries, and takes long to import. So a type is
registered at once if Flax is loaded, and otherwise as soon as the program imports it.
"""

import copy
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FIELDS_OF_TYPES: dict[type, Sequence[str]] = {}


def _register_attribute(nnx: ModuleType, cls: type) -> None:
    # Versions without this function take any pytree as an attribute.
    if hasattr(nnx, "register_data_type"):
        nnx.register_data_type(cls)


def _register_state(serialization: ModuleType, cls: type) -> None:
    names = _FIELDS_OF_TYPES[cls]

    def fields(value: Any) -> dict[str, Any]:
        return {name: getattr(value, name) for name in names}

    def restore(target: Any, state: Any) -> Any:
        if not isinstance(state, dict) or set(state) != set(names):
            found = sorted(state) if isinstance(state, dict) else state
            raise ValueError(f"{cls.__name__} has the fields {sorted(names)}; found {found}")
        restored = copy.copy(target)
        vars(restored).update(serialization.from_state_dict(fields(target), state, cls.__name__))
        return restored

    serialization.register_serialization_state(
        cls, lambda value: serialization.to_state_dict(fields(value)), restore, override=True
    )


_REGISTRARS: dict[str, Callable[[ModuleType, type], None]] = {
    "flax.nnx": _register_attribute,
    "flax.serialization": _register_state,
}


def register_with_flax(cls: type, fields: Sequence[str]) -> None:
    """Let instances be attributes of NNX modules, and be serialised by these fields."""
    _FIELDS_OF_TYPES[cls] = fields
    for name, register in _REGISTRARS.items():
        if module := sys.modules.get(name):
            register(module, cls)


class _RegisteringLoader:
    """Runs a module with its real loader, then registers the types that were waiting for it."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec, self._loader = spec, spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)  # pyright: ignore[reportOptionalMemberAccess]
        for cls in list(_FIELDS_OF_TYPES):
            _REGISTRARS[self._spec.name](module, cls)


class _FlaxFinder:
    """Leaves the search to the finders after it, and touches only Flax's two modules."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _REGISTRARS:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = _RegisteringLoader(spec)  # pyright: ignore[reportAttributeAccessIssue]
                return spec
        return None


if not _REGISTRARS.keys() <= sys.modules.keys():
    sys.meta_path.insert(0, _FlaxFinder())
