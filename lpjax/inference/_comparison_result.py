"""The fits of several families to one table."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from lpjax._base.frozen import static
from lpjax.copulas._parameters import parameters
from lpjax.inference._comparison_table import format_comparison
from lpjax.inference._findings import Finding, Label
from lpjax.inference._fitting import Fit
from lpjax.inference._goodness import GoodnessOfFit
from lpjax.inference._student import Yardstick


class Bootstrap(NamedTuple):
    """The settings of the test of fit."""

    replicates: int
    seed: int


class FamilyFit(Fit):
    """A `Fit` of a named family, with the figures of its row in a comparison."""

    tau: Any
    tail_dependence: tuple[Any, Any]
    """Lower, then upper. These and `tau` are NaN if the search ended outside the range."""
    gof: GoodnessOfFit | None
    """The test of fit, if it was asked for and could be run."""
    family: str = static()
    held: tuple[str, ...] = static()
    """The parameters that were not estimated."""

    @property
    def bounded(self) -> list[str]:
        """The estimated parameters that lie at an end of their range."""
        flags = parameters(self.at_bound).items()
        return [name for name, flag in flags if np.any(flag) and name not in self.held]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Sequence[FamilyFit]):
    """The result of `compare`: a sequence of fits, the best first, which prints as a table."""

    fits: tuple[FamilyFit, ...]
    failures: tuple[str, ...]
    """A line for each fit or test that could not be done."""
    findings: tuple[Finding, ...]
    """The reasons to doubt the data, and then the best fit."""
    columns: tuple[Label, ...]
    rows: int
    """The number of rows without a gap, which the fits use."""
    rows_dropped: int
    bootstrap: Bootstrap | None
    yardstick: Yardstick | None = None
    """Student's t on the same ranks, with `structure="auto"`. It is never the best."""
    censored: int = 0
    """The number of values that the fits took as censored."""

    @property
    def best(self) -> FamilyFit | None:
        """The first fit, or None if no fit converged."""
        return self.fits[0] if self.fits[0].converged else None

    def summary(self) -> dict[str, Any]:
        """The first fit in plain numbers: the record that a model file keeps under `fit`."""
        first, gof = self.fits[0], None
        if first.gof is not None and self.bootstrap is not None:
            gof = {name: float(value) for name, value in first.gof._asdict().items()}
            gof |= self.bootstrap._asdict()
        return {
            "rows": self.rows,
            "rows_dropped": self.rows_dropped,
            "method": first.method,
            "converged": bool(first.converged),
            "held": list(first.held),
            "at_bound": first.bounded,
            "stderr": {name: _plain(value) for name, value in parameters(first.stderr).items()},
            **{name: _plain(getattr(first, name)) for name in ("loglik", "aic", "bic", "tau")},
            "tail_dependence": [_plain(value) for value in first.tail_dependence],
            "gof": gof,
        } | ({"censored": self.censored} if self.censored else {})

    @overload
    def __getitem__(self, index: int) -> FamilyFit: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[FamilyFit, ...]: ...
    def __getitem__(self, index: int | slice) -> FamilyFit | tuple[FamilyFit, ...]:
        return self.fits[index]

    def __len__(self) -> int:
        return len(self.fits)

    def __repr__(self) -> str:
        return format_comparison(self)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()
