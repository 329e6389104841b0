"""A map from a network's outputs to a copula, centred on a template."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend.compiling import compiled
from lpjax._backend.members import map_members
from lpjax._base.batches import batch_shape_of, like_a_member, members_at, own_axes
from lpjax._base.checks import as_real, is_traced
from lpjax._base.frozen import Frozen, parameters, static
from lpjax._base.interval import Interval, first_failure, is_known
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import eps, or_nan
from lpjax.copulas._base import Copula, require_copula
from lpjax.copulas._parameters import placed, ranges

# A parameter's distance from the end of its range runs between these, where float32 keeps a density
# finite. A template near or past them can still move by this factor.
_NEAREST, _FURTHEST, _LEAST_FACTOR = 1e-6, 1e4, 10.0


class _Range(NamedTuple):
    """An open range, and a scale on which it is the whole line. An absent end is None."""

    low: Any
    high: Any

    @staticmethod
    def of(span: Interval, start: Array, limit: Array | None) -> "_Range":
        low, high = span.low if span.has_low else None, span.high if span.has_high else None
        if (edge := span.full_support_above) > -math.inf:
            low = jnp.where(start > edge, edge, span.low)
        if limit is not None:
            high = limit if high is None else jnp.minimum(high, limit)
        return _Range(low, high)

    def to_line(self, value: Array) -> Array:
        if self.low is None and self.high is None:
            return jnp.arcsinh(value)
        above = jnp.zeros_like(value) if self.low is None else jnp.log(value - self.low)
        return above - (0 if self.high is None else jnp.log(self.high - value))

    def reach(self) -> tuple[float, float]:
        """How far down and up the line a link goes."""
        near, far = -math.log(_NEAREST), math.log(_FURTHEST)
        return far if self.low is None else near, far if self.high is None else near

    def from_line(self, place: Array) -> Array:
        low, high = self
        if low is not None and high is not None:
            value, half = low + (high - low) * jax.nn.sigmoid(place), (high - low) / 2
        elif low is not None:
            value, half = low + jnp.exp(place), jnp.inf
        elif high is not None:
            value, half = high - jnp.exp(-place), jnp.inf
        else:
            return jnp.sinh(place)
        # Beside a large end, a small distance would be lost to rounding.
        ends = [
            side * jnp.inf
            if end is None
            else end - side * jnp.minimum(4 * eps(value) * abs(end), half)
            for side, end in ((-1, low), (1, high))
        ]
        return lax.stop_gradient(jnp.clip(value, *ends)) + tangent_only(value)


def _rooms(centre: Array, span: _Range) -> tuple[Array, Array]:
    down, up = span.reach()
    least = math.log(_LEAST_FACTOR)
    return jnp.maximum(down + centre, least), jnp.maximum(up - centre, least)


def _squashed(z: Array, down: Array, up: Array) -> Array:
    """z itself near 0, and between -down and up. Its derivative falls only about like 1/z."""
    room = jnp.where(z < 0, down, up)
    x = z / room
    large = jnp.abs(x) > 1e6  # There the square in the derivative of arcsinh could overflow.
    far = jnp.sign(x) * (jnp.log(jnp.abs(jnp.where(large, x, 1))) + math.log(2))
    spread = jnp.where(large, far, jnp.arcsinh(jnp.where(large, 0, x)))
    return room * jnp.arctan(spread * (math.pi / 2)) * (2 / math.pi)


def _unsquashed(step: Array, down: Array, up: Array) -> Array:
    room = jnp.where(step < 0, down, up)
    z = room * jnp.sinh(jnp.tan(step / room * (math.pi / 2)) * (2 / math.pi))
    return or_nan((jnp.abs(step) < room) & jnp.isfinite(z), z)


class Link(Frozen):
    """Turns any real numbers, such as a network's outputs, into a valid copula.

    `link(0)` is the template. Every finite z gives parameters strictly inside their ranges, each
    child's p above its parent's. Near 0, an entry of z adds to the log of its parameter's distance
    from the end of its range, or to the logit if there are two ends. That distance stays between
    about 1e-6 and 1e4. A parameter of your own function has no range, and z is added to it.

    Clayton's theta stays positive if the template's is, so that the density is positive everywhere.
    From any other template it takes both signs, and `logpdf` is -inf outside the support.

    Args:
        template: The copula at z = 0. A parameter on an end of its range must be in `fixed`. If it
            is a batch, the leading axes of z broadcast against it.
        fixed: Names of parameters that keep the template's value and get no gradient.

    Examples:
        >>> tree = lpjax.Nest(1.0, [0, lpjax.Nest(2.0, [1, 2])])
        >>> logit = lpjax.NestedCopula(lpjax.generators.Exponential(), tree)
        >>> link = lpjax.Link(logit, fixed=("tree.p",))
        >>> link.size, link(jnp.zeros(link.size)).tree
        (1, Nest(1.0, [0, Nest(2.0, [1, 2])]))
        >>> print(f"{link.inverse(link(jnp.array([0.7])))[0]:.2f}")
        0.70
    """

    _values: tuple[Any, ...]
    """The template's leaves, as Python numbers where they are known. Equinox would train arrays."""
    _structure: Any = static()
    _shapes: tuple[tuple[int, ...], ...] = static()
    """Those of one member's leaves."""
    _capped: tuple[bool, ...] = static()
    """For each leaf, whether a fixed parameter lies above it, as a child's p does."""
    fixed: tuple[str, ...] = static()

    def __init__(self, template: Copula, fixed: Collection[str] = ()) -> None:
        require_copula(template)
        template.check()
        named, held = parameters(template), {fixed} if isinstance(fixed, str) else set(fixed)
        if unknown := held - named.keys():
            raise ValueError(f"fixed names {min(unknown)!r}, but the parameters are {list(named)}")
        flags, structure = [name in held for name in named], jax.tree.structure(template)
        with jax.ensure_compile_time_eval():
            capped = np.isfinite(_limits(structure, [0.0] * len(flags), flags))
        self._set(
            _values=tuple(x if is_traced(x) else np.asarray(x).tolist() for x in named.values()),
            _structure=structure,
            _shapes=tuple(map(np.shape, jax.tree.leaves(like_a_member(template)))),
            _capped=tuple(capped.tolist()),
            fixed=tuple(name for name in named if name in held),
        )
        if not is_traced(template) and self.size:
            with jax.ensure_compile_time_eval():
                self._require_reached(
                    template,
                    self._inverse(template),
                    "lies on an end of its range: name it in fixed, or start from a value inside",
                )

    def __repr__(self) -> str:
        return f"Link({self.template!r}, fixed={self.fixed})"

    @property
    def template(self) -> Copula:
        """The copula at z = 0."""
        return self._structure.unflatten(as_real("template", value) for value in self._values)

    @property
    def _free(self) -> list[bool]:
        names = parameters(self._structure.unflatten(range(len(self._shapes))))
        return [name not in self.fixed for name in names]

    @property
    def _sizes(self) -> list[int]:
        """How many entries of z each leaf takes."""
        return [
            math.prod(shape) * free for shape, free in zip(self._shapes, self._free, strict=True)
        ]

    @property
    def size(self) -> int:
        """The length of z, whose entries follow the order of `lpjax.parameters`."""
        return sum(self._sizes)

    def __call__(self, z: ArrayLike) -> Copula:
        """The copula for `size` numbers, in their precision. Leading axes of z make a batch."""
        vector = as_real("z", z)
        if vector.shape[-1:] != (self.size,):
            raise ValueError(f"z has the shape {vector.shape}, not (..., {self.size})")
        if is_known(vector) and not (finite := np.isfinite(vector).all(axis=-1)).all():
            row = np.asarray(vector)[~finite][0]
            raise ValueError(f"z{first_failure(np.asarray(finite))[0]} = {row} must be finite")
        moved = jax.tree.leaves(_copula_at(self, vector))
        # The derivative in a fixed parameter may be NaN, so none must be asked for.
        return self._structure.unflatten(
            leaf if free else lax.stop_gradient(leaf)
            for leaf, free in zip(moved, self._free, strict=True)
        )

    def inverse(self, copula: Copula) -> Array:
        """The z that gives this copula. Its fixed parameters must have the template's values."""
        require_copula(copula)
        if jax.tree.structure(copula) != self._structure:
            raise ValueError(f"copula = {copula!r} must be of the same kind as {self.template!r}")
        copula.check()
        pairs = zip(parameters(copula).items(), self._values, strict=True)
        for (name, value), own in pairs:
            known = name in self.fixed and not is_traced((value, own))
            if known and not np.allclose(value, own, rtol=1e-6, atol=0):
                raise ValueError(f"{name} = {value}, but the link holds it at {own}")
        z = self._inverse(copula)
        if not is_traced(z):
            self._require_reached(copula, z, "lies beyond the values that this link reaches")
        return z

    def _inverse(self, copula: Copula) -> Array:
        return _numbers_of(self, copula) if self.size else jnp.zeros((*batch_shape_of(copula), 0))

    def _require_reached(self, copula: Copula, z: Array, complaint: str) -> None:
        if len(missed := np.argwhere(~np.isfinite(z))):
            *index, entry = missed[0].tolist()
            owner = np.repeat(np.arange(len(self._sizes)), self._sizes)[entry]
            member = members_at((copula, z[..., 0]), tuple(index))[0] if index else copula
            name, value = list(parameters(member).items())[owner]
            raise ValueError(f"{name}{index or ''} = {value} {complaint}")

    def _start(self, dtype: Any) -> Copula:
        return self._structure.unflatten(jnp.asarray(value, dtype) for value in self._values)

    def _ranges(self, start: Copula, spans: list[Interval | None]) -> list[_Range | None]:
        """The link's own range for each leaf, given its range in some copula."""
        values = jax.tree.leaves(start)
        limits = _limits(self._structure, values, [not free for free in self._free])
        return [
            span and _Range.of(span, value, limit if capped else None)
            for span, value, limit, capped in zip(spans, values, limits, self._capped, strict=True)
        ]


def _limits(structure: Any, values: list[Any], held: list[bool]) -> list[Any]:
    """The most that the held parameters allow each free one: where it stops from infinity."""
    probe = [value if flag else math.inf for value, flag in zip(values, held, strict=True)]
    if not any(held):
        return probe
    return jax.tree.leaves(structure.unflatten(probe).yielding_to(structure.unflatten(held)))


@compiled()
def _copula_at(link: Link, z: Array) -> Copula:
    start = link._start(z.dtype)
    own = [*own_axes(start), 1]
    return map_members(lambda member: _member_at(link, *member), (start, z), None, own)


def _member_at(link: Link, start: Copula, z: Array) -> Copula:
    values, homes = jax.tree.leaves(start), link._ranges(start, ranges(start))
    parts = jnp.split(z, np.cumsum(link._sizes)[:-1].tolist())

    def leaf(value: Array, part: Array, home: _Range | None, span: _Range | None) -> Array:
        if not part.size:
            return value
        part = part.reshape(value.shape)
        if home is None or span is None:
            return value + part
        centre = home.to_line(value)
        moved = span.from_line(centre + _squashed(part, *_rooms(centre, home)))
        # At 0 the way there and back must not even round, and a start on an end has no way.
        at_start = jnp.all(z == 0)
        exact = lax.stop_gradient(jnp.where(at_start, value, moved)) + tangent_only(moved)
        return or_nan(jnp.isfinite(centre) & jnp.isfinite(part), exact)

    def leaves_in(spans: list[Interval | None]) -> list[Array]:
        return list(map(leaf, values, parts, homes, link._ranges(start, spans)))

    return placed(start, leaves_in, None)


@compiled()
def _numbers_of(link: Link, copula: Copula) -> Array:
    start = link._start(jnp.result_type(*jax.tree.leaves(copula)))
    return map_members(lambda member: _numbers_of_member(link, *member), (start, copula), None)


def _numbers_of_member(link: Link, start: Copula, copula: Copula) -> Array:
    leaves = jax.tree.leaves(copula)

    def numbers(leaf: Array, value: Array, home: _Range | None, span: _Range | None) -> Array:
        if home is None or span is None:
            return jnp.ravel(leaf - value)
        centre = home.to_line(value)
        return jnp.ravel(_unsquashed(span.to_line(leaf) - centre, *_rooms(centre, home)))

    spans = (link._ranges(start, ranges(one)) for one in (start, copula))
    found = zip(map(numbers, leaves, jax.tree.leaves(start), *spans), link._free, strict=True)
    return jnp.concatenate([part for part, free in found if free])
