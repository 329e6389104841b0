"""Weak derivatives, for `expectation`: further rows that measure what a row's path leaves out.

They share all other randomness with the row, so their terms cancel most of its noise.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._backend.tuning import Tuning
from lpjax._base.checks import as_dtype, is_traced
from lpjax._base.frozen import cast
from lpjax._base.weak_terms import Coupled, Jump, Nudge
from lpjax.gradients._pathwise import draw
from lpjax.gradients._rules import Rule, rule_for
from lpjax.sampling._sampler import Block, Draw, Sampler

Own = TypeVar("Own", bound=Sampler)


class WeakDraw(NamedTuple):
    """Rows on the raw scale, in the block's layout."""

    raw: Array
    residuals: Any
    nudges: Sequence[tuple[Array, Any]] = ()
    """For each of the rule's parameters a further row, and the rate at which its log moves."""
    jumps: Sequence[tuple[Array, Array, Array]] = ()
    """Or else a weight, and the rows to which and from which mass jumps."""
    choice: Any = ()
    """What `parameters` needs to know of each row."""


class WeakRule(Rule[Own]):
    """It draws its own rows, from the noise and the tables of its sampler."""

    @abc.abstractmethod
    def draw(self, model: Any, shared: Any, noise: Any, with_terms: bool) -> WeakDraw: ...

    @abc.abstractmethod
    def parameters(self, model: Any, choice: Any) -> list[Any]:
        """The functions of the model in which the terms are derivatives, in their order."""


@dataclasses.dataclass(frozen=True)
class _WeakSampler(Sampler):
    """Its extras are the rule's choice, nudges and jumps, as values."""

    rule: WeakRule
    with_terms: bool

    def is_valid(self, model: Any) -> Array:
        return self.rule.sampler.is_valid(model)

    def own_axes(self, model: Any) -> list[int]:
        return self.rule.sampler.own_axes(model)

    def prepare(self, model: Any) -> Any:
        return self.rule.sampler.prepare(model)

    def noise(self, block: Block) -> Any:
        return self.rule.sampler.noise(block)

    def block_rows(self, model: Any, rows: int, tuning: Tuning) -> int:
        return self.rule.sampler.block_rows(model, rows, tuning)

    def transform(self, model: Any, shared: Any, noise: Any) -> Draw:
        drawn = self.rule.draw(model, shared, noise, self.with_terms)

        def nudge(raw: Array, rate: Any) -> tuple[Array, Array]:
            tangent = rate + jnp.zeros_like(raw)
            rows, direction = jax.jvp(lambda at: self.finish(model, at), (raw,), (tangent,))
            return self.output.round(rows), direction

        nudges = [nudge(*term) for term in drawn.nudges]
        jumps = [
            (weight, *(self.values(model, Draw(raw, ())) for raw in ends))
            for weight, *ends in drawn.jumps
        ]
        return Draw(drawn.raw, drawn.residuals, (drawn.choice, nudges, jumps))


rule_for.register(_WeakSampler, lambda sampler: sampler.rule)


def draw_with_terms(
    rule: WeakRule, model: Any, key: Array, n: int, start: Any, dtype: Any
) -> Coupled:
    """The further rows are drawn only for a traced model, since no other has a derivative."""
    sampler = _WeakSampler(rule.sampler.dim, rule, is_traced(model), output=rule.sampler.output)
    rows, (choice, nudges, jumps) = draw(sampler, model, key, n, dtype, start)
    by = rule.parameters(cast(model, as_dtype(dtype)), choice) if sampler.with_terms else []
    return Coupled(
        rows,
        tuple(Nudge(parameter, *term) for parameter, term in zip(by, nudges, strict=False)),
        tuple(Jump(parameter, *term) for parameter, term in zip(by, jumps, strict=False)),
    )
