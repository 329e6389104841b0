"""The leaves of a model by name."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax

from lpjax._base.checks import as_real
from lpjax._base.interval import Interval

Tree = TypeVar("Tree")


def _endings(path: Sequence[Any]) -> list[str]:
    """The names that a leaf could have, from its own field alone to its whole path."""
    starts = [i for i, key in enumerate(path) if i == 0 or hasattr(key, "name")]
    return [jax.tree_util.keystr(tuple(path[i:])).removeprefix(".") for i in reversed(starts)]


def parameters(copula: Any) -> dict[str, Any]:
    """The parameters by name: the shortest ending of each one's path that no other shares.

    So two parameters called p become "first.p" and "second.p". Those of a user's function are
    "params[0]" and so on.

    >>> copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1.5, dim=3)
    >>> {name: float(value) for name, value in lpjax.parameters(copula).items()}
    {'theta': 2.0, 'p': 1.5}
    """
    leaves = jax.tree_util.tree_leaves_with_path(copula)
    choices = [_endings(path) for path, _ in leaves]
    uses = collections.Counter(name for names in choices for name in names)
    return {
        next((name for name in names if uses[name] == 1), names[-1]): leaf
        for names, (_, leaf) in zip(choices, leaves, strict=True)
    }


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
