"""How often the 90% intervals of `risk` cover the true 99% figures, in tables from known models."""

import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from scipy import stats

import lpjax
from experiments import command
from experiments.benchmark.report import Table, print_table
from lpjax.generators import Clayton

ROWS, LEVEL = 1500, 0.99


def known_models() -> dict[str, tuple[lpjax.Copula, list[float]]]:
    """Each copula with the shapes of its generalised Pareto margins."""
    return {
        "Gumbel 2; shapes 0, 0, 0": (lpjax.GumbelCopula(2.0, 3), [0, 0, 0]),
        "Clayton 1, p = 1.3; shapes 0.2, 0.4": (
            lpjax.OuterPowerCopula(Clayton(1.0), 1.3, 2),
            [0.2, 0.4],
        ),
        "Gumbel 1.5; shapes 0.6, 0.6": (lpjax.GumbelCopula(1.5, 2), [0.6, 0.6]),
    }


def misses(copula: lpjax.Copula, shapes: list[float], tables: int) -> np.ndarray:
    """By table and figure: -1 if the truth lies below the interval, 1 if above, and else 0."""
    keys, found = jax.random.split(jax.random.key(0), tables), []
    laws = dict(zip("abc", map(stats.genpareto, shapes), strict=False))
    known = lpjax.Model.from_data(copula, np.eye(len(laws)), list(laws), laws)
    exact = lpjax.risk(known, LEVEL, sensitivities=False, intervals=False)
    truth = np.append(exact.value_at_risk, exact.expected_shortfall)
    for seed, key in enumerate(keys):
        table = known.sample(key, ROWS)
        fit = lpjax.fit(copula, lpjax.pseudo_observations(table), warn=False)
        with warnings.catch_warnings(action="ignore", category=lpjax.FitWarning):
            model = lpjax.Model.from_data(fit, table, margins="tails")
        risk = lpjax.risk(model, LEVEL, n=25_000, seed=seed, sensitivities=False, warn=False)
        low, high = np.vstack([risk.value_at_risk_interval, risk.expected_shortfall_interval]).T
        found.append((truth > high) * 1 - (truth < low))
    return np.array(found)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("intervals", __doc__)
    parser.add_argument("--tables", type=int, default=200, help="from each model (default: 200)")
    if (tables := parser.parse_args(argv).tables) < 1:
        parser.error("--tables must be at least 1")
    jax.config.update("jax_enable_x64", True)
    lines = []
    for name, model in known_models().items():
        shares = [[np.mean(one == k) for k in (0, -1, 1)] for one in misses(*model, tables).T]
        lines.append([name, *("{:.1%} ({:.1%}, {:.1%})".format(*each) for each in shares)])
    error = math.sqrt(0.9 * 0.1 / tables)
    note = (
        f"Of {tables} tables of {ROWS:,} rows, with a standard error of {error:.1%}. In brackets "
        "are those in which the truth lay below the interval, and above it."
    )
    print_table(Table("Coverage", note, ["Model", "Value at risk", "Expected shortfall"], lines))


if __name__ == "__main__":
    main()
