"""The models that the suites run on."""

import functools
from typing import NamedTuple

import numpy as np

import lpjax
from lpjax.families import FAMILIES
from tests.support import laws


class Case(NamedTuple):
    family: str
    parameter: float | None
    p: float
    dim: int

    def __str__(self):
        return "-".join(str(part) for part in self if part is not None)

    def copula(self):
        family = FAMILIES[self.family]
        return family.build(
            self.p, self.dim, **dict.fromkeys(family.parameter_names, self.parameter)
        )

    def cdf(self, u):
        if self.family in laws.NAMES:
            return laws.cdf(*self, u)
        return self.copula().cdf(np.append(u, np.ones(self.dim - len(u))))

    def product_moment(self):
        if self.family in laws.NAMES:
            return laws.product_moment(*self)
        grid = np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2, *[1] * (self.dim - 2)), -1)
        return float(self.copula().cdf(grid).mean())

    @functools.cache  # noqa: B019
    def tau(self):
        return laws.tau(*self) if self.family in laws.NAMES else self.copula().tau()


# Cases of one family share a compiled program, so further ones are cheap.
PARAMETERS = {
    "clayton": [(2.0, 1.0), (2.0, 2.5), (0.0, 1.5), (-0.2, 1.0), (-0.3, 2.5), (-1 / 3, 2.0)],
    "frank": [(5.0, 1.0), (0.5, 2.5), (0.0, 1.5), (12.0, 1.5)],
    "joe": [(2.5, 1.0), (1.25, 2.5), (1.0, 1.5)],
    "amh": [(0.9, 1.0), (0.5, 2.5), (0.0, 1.5)],
    "harmonic": [(1.125, 1.0), (1.125, 4.0), (0.3, 2.0)],
}


def cases_of(family, dim=4):
    """A family with no entry above, or no closed form in `laws`, is held to its own cdf and tau."""
    *own, _ = map(float, lpjax.parameters(FAMILIES[family].start(dim)).values())
    default = [(own[0] if own else None, p) for p in (1.0, 2.5)]
    return [Case(family, parameter, p, dim) for parameter, p in PARAMETERS.get(family, default)]
