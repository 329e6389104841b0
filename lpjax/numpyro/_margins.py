"""Finds the law of a NumPyro distribution."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from numpyro import distributions
from numpyro.distributions import Distribution, transforms

from lpjax.numpyro._derived import Folded, Masked, Mixture, Transformed, Truncated
from lpjax.numpyro._families import FAMILIES, Member
from lpjax.numpyro._foreign import Foreign, WithOwnQuantile
from lpjax.numpyro._law import Law, bounds_of

# A subclass that replaces one of these may have another law than its parent.
_DEFINING_METHODS = ("log_prob", "cdf", "log_cdf", "log_sf")


def _steps(parts: Sequence[Any]) -> Iterator[Any]:
    for part in parts:
        yield from _steps(part.parts) if type(part) is transforms.ComposeTransform else [part]


def _transformed(margin: Any) -> Law | None:
    law = law_of(margin.base_dist)
    for step in _steps(margin.transforms):
        if isinstance(step, transforms.AbsTransform):
            return None
        law = Transformed(law, step)
    return law


def _exact_law(margin: Distribution) -> Law | None:
    """For a part of another law, which needs its tails but never its `icdf`."""
    law = law_of(margin)
    law = law.base if isinstance(law, WithOwnQuantile) else law
    return law if law.has_exact_tails() else None


def _truncated(margin: Any) -> Law | None:
    base = _exact_law(margin.base_dist)
    low, high = getattr(margin, "low", -math.inf), getattr(margin, "high", math.inf)
    return base and Truncated(base, low, high)


def _folded(margin: Any) -> Law | None:
    base = _exact_law(margin.base_dist) if len(margin.transforms) == 1 else None
    return base and Folded(base)


def _same_family_mixture(margin: Any) -> Law | None:
    components = _exact_law(margin.component_distribution)
    return components and Mixture(margin.mixing_distribution.logits, components)


def _general_mixture(margin: Any) -> Law | None:
    components: list[Any] = [_exact_law(part) for part in margin.component_distributions]
    return Mixture(margin.mixing_distribution.logits, components) if all(components) else None


def _masked(margin: Any) -> Law:
    # NumPyro keeps the mask private, but it shows in a log-density that is otherwise not 0.
    probe = copy.copy(margin)
    probe.base_dist = distributions.Normal(validate_args=False)
    return Masked(law_of(margin.base_dist), probe.log_prob(0.0) != 0)


_DERIVED: dict[type, Callable[[Any], Law | None]] = {
    distributions.ExpandedDistribution: lambda margin: law_of(margin.base_dist),
    distributions.FoldedDistribution: _folded,
    distributions.MaskedDistribution: _masked,
    distributions.MixtureGeneral: _general_mixture,
    distributions.MixtureSameFamily: _same_family_mixture,
    distributions.TransformedDistribution: _transformed,
} | {
    getattr(distributions, name): _truncated
    for side in ("Left", "Right", "TwoSided")
    for name in (f"{side}TruncatedDistribution", f"{side}TruncatedGamma")
    if hasattr(distributions, name)
}


def law_of(margin: Distribution) -> Law:
    own = type(margin)
    known = next((cls for cls in own.__mro__ if cls in FAMILIES or cls in _DERIVED), None)
    if known is None or any(
        getattr(own, name, None) is not getattr(known, name, None) for name in _DEFINING_METHODS
    ):
        return Foreign(margin)
    if family := FAMILIES.get(known):
        parameters = tuple(getattr(margin, name) for name in family.names.split())
        law = Member(parameters, bounds_of(margin.support), family)
    else:
        law = _DERIVED[known](margin)
    if law is None:
        return Foreign(margin)
    has_icdf = own.icdf is not known.icdf or (family is not None and family.has_icdf)
    return WithOwnQuantile(law, margin) if has_icdf else law


def common_support(margins: Sequence[Distribution]) -> Any:
    """The support that all share, such as `positive`, if it has no parameters; or else None."""
    for margin in margins:
        while type(margin) in (
            distributions.ExpandedDistribution,
            distributions.MaskedDistribution,
        ):
            margin = margin.base_dist  # pyright: ignore[reportAttributeAccessIssue]
        # This class declares its last transform's codomain, which may be more than its support.
        if type(margin) is distributions.TransformedDistribution:
            return None
        if type(margin.support) is not type(margins[0].support) or jax.tree.leaves(margin.support):
            return None
    return margins[0].support
