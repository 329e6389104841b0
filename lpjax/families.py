"""The named families, which the commands, `compare` and model files know."""

import dataclasses
import inspect
import re
from typing import Any

from jax.typing import ArrayLike

from lpjax import generators, measures
from lpjax._base.checks import MAX_DIM, MAX_DIM_MAXID, as_real
from lpjax._base.frozen import parameters
from lpjax._base.interval import Interval
from lpjax._base.nest import Nest
from lpjax.copulas import (
    Copula,
    GalambosCopula,
    GumbelCopula,
    NestedCopula,
    OuterPowerCopula,
    ReciprocalCopula,
)
from lpjax.copulas._parameters import from_unconstrained

__all__ = ["FAMILIES", "Family", "describe", "register_family"]

# The copula that each kind of radial law goes into, and its largest dimension.
_HOMES: dict[type, tuple[Any, int]] = {
    generators.Generator: (OuterPowerCopula, MAX_DIM),
    measures.Measure: (ReciprocalCopula, MAX_DIM_MAXID),
}


@dataclasses.dataclass(frozen=True)
class Family:
    """A generator or measure class, and the copula class of its own if it has one."""

    core: Any
    shorthand: Any = None

    def _home(self) -> tuple[Any, int]:
        return next(home for base, home in _HOMES.items() if base in self.core.__mro__)

    @property
    def max_dim(self) -> int:
        return self._home()[1]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters other than p."""
        fields = dataclasses.fields(self.core)
        return tuple(f.name for f in fields if f.name != "p" and not f.metadata.get("static"))

    def ranges(self, dim: int) -> dict[str, Interval]:
        """The range of every parameter, as far as it does not depend on the others."""
        own = self.core.ranges(dim)
        power = (self.shorthand or self._home()[0]).p_range
        return {name: own.get(name, Interval()) for name in self.parameter_names} | {"p": power}

    def build(self, p: ArrayLike, dim: int, **values: ArrayLike) -> Copula:
        """The family's copula. A value out of range raises `ValueError`."""
        law = self.core(**values)
        return self.shorthand(p, dim) if self.shorthand else self._home()[0](law, p, dim)

    def nest(self, tree: Nest, **values: ArrayLike) -> Copula:
        """The family's nested copula, if it is a generator's."""
        if not issubclass(self.core, generators.Generator):
            names = [
                name for name, f in FAMILIES.items() if issubclass(f.core, generators.Generator)
            ]
            raise ValueError(f"only these families take a tree: {', '.join(names)}")
        return NestedCopula(self.core(**values), tree)

    def start(self, dim: int) -> Copula:
        """A copula of moderate dependence, for a fit to start from."""
        spans = self.core.ranges(dim)
        values = {name: min(max(span.low, 0) + 1, span.high / 2) for name, span in spans.items()}
        return self.build(1.5, dim, **values)


class _CopulaFamily(Family):
    """A class of copula whose fields are scalar parameters, and perhaps `dim`."""

    @property
    def max_dim(self) -> int:
        return MAX_DIM if self._takes_dim else self._blank(2).dim

    @property
    def _takes_dim(self) -> bool:
        return "dim" in {field.name for field in dataclasses.fields(self.core)}

    def _blank(self, dim: int) -> Copula:
        """An unchecked copula, only to ask for its ranges."""
        blank = object.__new__(self.core)
        fields = {field.name: as_real(field.name, 1) for field in dataclasses.fields(self.core)}
        vars(blank).update(fields | ({"dim": dim} if self._takes_dim else {}))
        return blank

    def ranges(self, dim: int) -> dict[str, Interval]:
        blank = self._blank(dim)
        spans = {name: blank.ranges().get(name, Interval()) for name in parameters(blank)}
        return {name: span if span.is_fixed else Interval() for name, span in spans.items()}

    def build(self, p: Any = None, dim: int = 2, **values: ArrayLike) -> Copula:
        others = ({"dim": dim} if self._takes_dim else {}) | ({} if p is None else {"p": p})
        copula = self.core(**values, **others)
        if copula.dim != dim:
            raise ValueError(f"{self.core.__name__} has dim = {copula.dim}, not {dim}")
        return copula

    def start(self, dim: int) -> Copula:
        blank = self._blank(dim)
        middle = from_unconstrained(blank, dict.fromkeys(parameters(blank), 1.0))
        return self.build(dim=dim, **parameters(middle))


FAMILIES: dict[str, Family] = {
    "extremal": Family(generators.Extremal),
    "gumbel": Family(generators.Exponential, GumbelCopula),
    "clayton": Family(generators.Clayton),
    "frank": Family(generators.Frank),
    "joe": Family(generators.Joe),
    "amh": Family(generators.AMH),
    "galambos": Family(measures.NegativeLogistic, GalambosCopula),
    "harmonic": Family(measures.Harmonic),
}

_FAMILY_TYPES = dict.fromkeys(_HOMES, Family) | {Copula: _CopulaFamily}


def register_family(name: str, kind: type) -> None:
    """Give a class of generator, measure or copula a name in the commands and in model files.

    The name also serves in `compare`, and lasts for the rest of the program. A model file that
    holds it opens in any program that has registered it. The fields of the class must be scalar
    parameters, and a copula may also have `dim`.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise ValueError(f"name = {name!r} must be lower-case letters, digits, - and _")
    bases = [base for base in getattr(kind, "__mro__", ()) if base in _FAMILY_TYPES]
    if not bases:
        raise ValueError(f"kind = {kind!r} must be a subclass of Generator, Measure or Copula")
    if inspect.isabstract(kind):
        lacking = ", ".join(sorted(vars(kind)["__abstractmethods__"]))
        raise ValueError(f"kind = {kind.__name__} lacks the methods {lacking}")
    if name in FAMILIES and FAMILIES[name].core.__qualname__ != kind.__qualname__:
        raise ValueError(f"name = {name!r} is taken, by {FAMILIES[name].core.__name__}")
    FAMILIES[name] = _FAMILY_TYPES[bases[0]](kind)


def describe(copula: Copula) -> tuple[str, dict[str, Any]]:
    """The name of the copula's family and its parameters, with any tree or flip as text."""
    if isinstance(copula, Copula):
        for name, family in FAMILIES.items():
            if family.core is copula.kind:
                return name, copula.description()
    raise ValueError(f"a model file holds one of {', '.join(FAMILIES)}, not {copula!r}")
