"""What copulas, generators and measures share: parameters that may be a batch.

A subclass is written for one member. Its checks are made to take a batch here.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.compiling import compiled
from lpjax._backend.members import map_members, member_cost
from lpjax._base.batches import batch_shape_of, like_a_member, members_at, own_axes, parts_of
from lpjax._base.checks import as_dtype
from lpjax._base.frozen import Frozen, as_parameter
from lpjax._base.interval import Interval, is_known

Method = TypeVar("Method", bound=Callable[..., Any])

PROBE_ROWS = 9973
"""A length that no parameter is likely to share."""

# Each check raises where its verdict is false.
_VERDICTS = {"check": "is_valid", "check_margins": "has_margins", "check_density": "has_density"}


def takes_batches(method: Method) -> Method:
    """Marks a check or a verdict that broadcasts as it stands."""
    method.takes_batches = True  # pyright: ignore[reportFunctionMemberAccess]
    return method


@compiled(0, 2)
def _verdicts(verdict: Callable[..., Any], batch: Any, arguments: tuple[Any, ...]) -> Array:
    def of_one(member: Any) -> Array:
        # It also keeps the parameters in the program, from which JAX takes its devices.
        numbers = [~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(member)]
        return jnp.stack(numbers).all() & verdict(member, *arguments)

    return map_members(of_one, batch, member_cost(batch, 2, 1, (1, 1)))


def _verdict_for_batches(verdict: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(verdict)
    def run(self: Any, *arguments: Any, **named: Any) -> Any:
        if not batch_shape_of(self):
            return verdict(self, *arguments, **named)
        return _verdicts(verdict, self, (*arguments, *named.values()))

    return takes_batches(run)


def _check_for_batches(check: Callable[..., Any], verdict: str) -> Callable[..., None]:
    @functools.wraps(check)
    def run(self: Any, *arguments: Any, **named: Any) -> None:
        if not (shape := batch_shape_of(self)):
            return check(self, *arguments, **named)
        own = () if verdict == "has_density" else (*arguments, *named.values())
        valid = getattr(self, verdict)(*own)
        if not (is_known(valid) and valid.size):
            # What is left to refuse, such as a dimension, shows on a member of unknown values.
            return jax.eval_shape(lambda one: check(one, *arguments, **named), like_a_member(self))
        valid = np.asarray(valid)
        index = tuple(map(int, np.unravel_index(np.argmin(valid), shape)))
        try:
            check(members_at(jax.device_get(self), index), *arguments, **named)
        except ValueError as error:
            if valid.all():
                raise
            raise type(error)(f"member {list(index)} of the batch: {error}") from None

    return takes_batches(run)


class Parametric(Frozen):
    """Leading axes of the parameters make a batch, which can be indexed as an array is."""

    _derived: ClassVar[tuple[str, ...]] = ("_own_axes",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, method in list(vars(cls).items()):
            if not callable(method) or hasattr(method, "takes_batches"):
                continue
            if name in _VERDICTS:
                setattr(cls, name, _check_for_batches(method, _VERDICTS[name]))
            elif name in _VERDICTS.values():
                setattr(cls, name, _verdict_for_batches(method))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shapes of the parameters, broadcast together. It is () if they are scalars."""
        return batch_shape_of(self)

    def __getitem__(self, index: Any) -> Self:
        return members_at(self, index)

    def _scalar_fields(self) -> Any:
        """The names of the fields that hold one number for each member."""
        return ()

    def _probe(self) -> bool:
        """Whether the formulas give the shapes that they should. They may also raise."""
        raise NotImplementedError

    @functools.cached_property
    def _own_axes(self) -> tuple[int, ...]:
        """How many axes of each leaf are its own. A vector may be one parameter, or a batch.

        Only the formulas can tell which. The answer is part of the tree's structure, so it holds
        when JAX adds axes later.
        """
        self._set(_own_axes=())
        leaves = [(path[0].name, x) for path, x in parts_of(self) if not isinstance(x, Frozen)]
        scalars = self._scalar_fields() if any(np.ndim(x) for _, x in leaves) else ()
        most = tuple(0 if name in scalars else np.ndim(x) for name, x in leaves)
        if not any(most):
            return ()
        if type(self).batch_shape is not Parametric.batch_shape:
            found = tuple(max(count - len(self.batch_shape), 0) for count in most)
        else:
            values, structure = jax.tree.flatten(self)
            found = _fitting_axes(structure, tuple(map(np.shape, values)), most)
        return found if any(found) else ()


@functools.lru_cache(maxsize=256)
def _fitting_axes(structure: Any, shapes: tuple, most: tuple[int, ...]) -> tuple[int, ...]:
    """The reading in which a member's formulas work. One with no batch goes first."""
    tree = structure.unflatten(np.broadcast_to(as_dtype(None).type(1), shape) for shape in shapes)
    counts = itertools.islice(itertools.product(*(range(n + 1) for n in most)), 64)
    # A copula whose parameters are all arrays is a batch, if it can be one.
    single = [most] if isinstance(tree, RadialLaw) or () in shapes else []
    for reading in [*single, *sorted(counts, key=sum)]:
        tree._set(_own_axes=reading)
        try:
            batch_shape_of(tree, own_axes(tree))
            worked = []
            jax.eval_shape(lambda one, into=worked: into.append(one._probe()), like_a_member(tree))
        except Exception:  # A formula may fail in any way on the wrong shapes.
            continue
        if all(worked):
            return reading
    return most if single else ()


class RadialLaw(Parametric):
    """What generators and measures share: named parameters with ranges that depend on `dim`."""

    _check_room: ClassVar[int] = 0
    """The intermediate values that it takes to check one member."""

    def __post_init__(self) -> None:
        self._set_parameters(**vars(self))

    def _set_parameters(self, **values: Any) -> None:
        # The ranges are widest in two dimensions. The copula checks again with its own.
        for name, interval in self.ranges(2).items():
            self._set(**{name: as_parameter(name, values[name], interval)})

    def _scalar_fields(self) -> Any:
        return self.ranges(2)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        """The allowed range of each parameter in `dim` dimensions."""
        return {}

    @property
    def dtype(self) -> np.dtype:
        """The precision of the parameters, or JAX's default if there are none."""
        leaves = jax.tree.leaves(self)
        return np.dtype(jnp.result_type(*leaves)) if leaves else as_dtype(None)

    @takes_batches
    def check(self, dim: int) -> None:
        """Raise `ValueError` if a concrete parameter is not valid in `dim` dimensions."""
        for name, interval in self.ranges(dim).items():
            interval.require(name, getattr(self, name))

    def is_valid(self, dim: int) -> Array:
        """The same verdict as a boolean array, for traced parameters."""
        inside = [span.contains(getattr(self, name)) for name, span in self.ranges(dim).items()]
        return jnp.all(jnp.array(inside, dtype=bool))

    @takes_batches
    def check_margins(self, dim: int) -> None:
        """Raise `ValueError` unless φ is accurate enough to give a copula uniform margins."""

    def has_margins(self, dim: int) -> bool | Array:
        """The same verdict for traced parameters."""
        return True
