"""The named families. One line here gives a family its place on the command line."""

import dataclasses

from jax.typing import ArrayLike

from lpjax import generators, measures
from lpjax.copulas import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula, ReciprocalCopula


@dataclasses.dataclass(frozen=True)
class Family:
    """A generator or measure class, and the copula class of its own if it has one."""

    core: type[generators.Generator] | type[measures.Measure]
    shorthand: type[GumbelCopula] | type[GalambosCopula] | None = None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters other than p."""
        return tuple(field.name for field in dataclasses.fields(self.core))

    def build(self, p: ArrayLike, dim: int, **parameters: ArrayLike) -> Copula:
        """The family's copula. A value out of range raises `ValueError`."""
        core = self.core(**parameters)
        if self.shorthand is not None:
            return self.shorthand(p, dim)
        if isinstance(core, generators.Generator):
            return OuterPowerCopula(core, p, dim)
        return ReciprocalCopula(core, p, dim)

    def start(self, dim: int) -> Copula:
        """A copula of moderate dependence, for a fit to start from."""
        spans = self.core.ranges(dim)
        values = {name: min(max(span.low, 0) + 1, span.high / 2) for name, span in spans.items()}
        return self.build(1.5, dim, **values)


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
