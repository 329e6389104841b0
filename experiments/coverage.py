"""By simulation: the coverage of `fit`'s intervals, and the level and power of the test of fit."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

import lpjax
from experiments import command
from lpjax.generators import Clayton

MODELS = {
    "Gumbel": lpjax.GumbelCopula(2.0, 2),
    "Outer power Clayton": lpjax.OuterPowerCopula(Clayton(1.0), 1.5, 2),
}
# Both have Kendall's tau 0.5.
SOURCES = {"Gumbel": MODELS["Gumbel"], "Clayton": lpjax.OuterPowerCopula(Clayton(2.0), 1.0, 2)}
# Gumbel's p, the columns and the rows.
STRONG = [(5, 2, 1000), (10, 2, 1000), (20, 2, 1000), (50, 2, 1000), (3, 10, 300), (10, 10, 300)]
# The least and the largest value that is left uncensored, on the uniform scale.
CENSORING = {
    "A pile of zeros": (lambda rng, shape: 0.6, lambda rng, shape: 1),
    "Random, from the right": (lambda rng, shape: 0, lambda rng, shape: rng.random(shape) ** 0.7),
    "Random, from both sides": (
        lambda rng, shape: rng.uniform(0, 0.4, shape),
        lambda rng, shape: rng.uniform(0.4, 1.2, shape),
    ),
}
LEVEL = 0.05
FIT_ROWS, TEST_ROWS = 300, 100
# With the data themselves that makes 100 statistics, so a p-value can be exactly 0.05.
REPLICATES = 99


def _tables(key: Array, copula: lpjax.Copula, repeats: int, rows: int) -> list[Array]:
    draws = np.asarray(copula.sample(key, (repeats, rows)))
    return [lpjax.pseudo_observations(table) for table in draws]


@jax.jit
def _naive_stderr(copula: lpjax.Copula, u: Array) -> Array:
    """From the inverse Hessian, which takes the ranks for known margins."""
    values, rebuild = ravel_pytree(copula)
    hessian = jax.hessian(lambda values: -rebuild(values).logpdf(u).sum())(values)
    return jnp.linalg.inv(hessian).diagonal() ** 0.5


def _share(events: np.ndarray) -> str:
    share = events.mean()
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(events)):.1f}"


def print_coverage(key: Array, repeats: int) -> None:
    """A fit with no standard error counts as a miss."""
    print(f"Coverage in % of {1 - LEVEL:.0%} intervals: {repeats} tables of {FIT_ROWS} rows.\n")
    print("| Model | Parameter | `stderr` | Inverse Hessian | Not converged |")
    print("| --- " * 5 + "|")
    for index, (name, truth) in enumerate(MODELS.items()):
        tables = _tables(jax.random.fold_in(key, index), truth, repeats, FIT_ROWS)
        fits = [lpjax.fit(truth, u, warn=False) for u in tables]
        estimates = np.array([jax.tree.leaves(fit.copula) for fit in fits])
        ours = np.array([jax.tree.leaves(fit.stderr) for fit in fits])
        naive = np.array([_naive_stderr(f.copula, u) for f, u in zip(fits, tables, strict=True)])
        failed = sum(not fit.converged for fit in fits)
        for i, (parameter, value) in enumerate(lpjax.parameters(truth).items()):
            needed = np.abs(estimates[:, i] - float(value)) / norm.isf(LEVEL / 2)
            shares = " | ".join(_share(needed <= stderr[:, i]) for stderr in (ours, naive))
            print(f"| {name} | {parameter} = {value:g} | {shares} | {failed} |", flush=True)


def print_strong_dependence(key: Array, repeats: int) -> None:
    print(f"\nGumbel with strong dependence: {repeats} tables each.\n")
    print('| p | d | Rows | Mean estimate | Coverage | Warned | Coverage of `"tau"` |')
    print("| --- " * 7 + "|")
    for index, (p, dim, rows) in enumerate(STRONG):
        truth = lpjax.GumbelCopula(p, dim)
        tables = _tables(jax.random.fold_in(key, index), truth, repeats, rows)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits = [lpjax.fit(truth, u) for u in tables]
        warned = sum("too strong" in str(warning.message) for warning in caught) / repeats
        matched = [lpjax.fit(truth, u, method="tau", warn=False) for u in tables]
        results = np.array([[(f.copula.p, f.stderr.p) for f in group] for group in (fits, matched)])
        ours, by_tau = np.abs(results[..., 0] - p) <= norm.isf(LEVEL / 2) * results[..., 1]
        figures = f"{results[0, :, 0].mean():.1f} | {_share(ours)} | {100 * warned:.0f}"
        print(f"| {p} | {dim} | {rows} | {figures} | {_share(by_tau)} |", flush=True)


def censor(u: np.ndarray, scheme: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """What is left of uniform values, and their codes."""
    low, high = (bound(rng, u.shape) for bound in CENSORING[scheme])
    high = np.maximum(low, high)
    return np.clip(u, low, high), (u > high).astype(int) - (u < low)


def print_censored(key: Array, repeats: int) -> None:
    print(f"\nGumbel 2 with censoring: {repeats} tables of {FIT_ROWS} rows each.\n")
    print(
        "| Censoring | Censored, % | Mean estimate | Coverage | Mean estimate without the codes |"
    )
    print("| --- " * 5 + "|")
    truth, rng = MODELS["Gumbel"], np.random.default_rng(0)
    for index, scheme in enumerate(CENSORING):
        draws = np.asarray(truth.sample(jax.random.fold_in(key, index), (repeats, FIT_ROWS)))
        tables, codes = censor(draws, scheme, rng)
        found = []
        for table, known in zip(tables, codes, strict=True):
            fit = lpjax.fit(truth, lpjax.pseudo_observations(table, known), known, warn=False)
            blind = lpjax.fit(truth, lpjax.pseudo_observations(table), warn=False)
            found.append((fit.copula.p, fit.stderr.p, blind.copula.p))
        p, stderr, blind = np.array(found).T
        covered = _share(np.abs(p - 2) <= norm.isf(LEVEL / 2) * stderr)
        figures = (
            f"{100 * np.mean(codes != 0):.0f} | {p.mean():.2f} | {covered} | {blind.mean():.2f}"
        )
        print(f"| {scheme} | {figures} |", flush=True)


def print_rejections(key: Array, repeats: int) -> None:
    print(
        f"\nRejections in % of the Gumbel family at {LEVEL:.0%}: {repeats} tables of "
        f"{TEST_ROWS} rows, {REPLICATES} replicates.\n"
    )
    print("| Data from | Rejected | No p-value |\n| --- | --- | --- |")
    for index, (name, source) in enumerate(SOURCES.items()):
        keys = jax.random.split(jax.random.fold_in(key, index), repeats + 1)
        tests = [
            lpjax.goodness_of_fit(test_key, MODELS["Gumbel"], u, replicates=REPLICATES, warn=False)
            for test_key, u in zip(
                keys[1:], _tables(keys[0], source, repeats, TEST_ROWS), strict=True
            )
        ]
        pvalues = np.array([test.pvalue for test in tests])
        rejected = _share(pvalues.round(6) <= LEVEL)
        print(f"| {name} | {rejected} | {np.isnan(pvalues).sum()} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("coverage", __doc__)
    parser.add_argument("--fits", type=int, default=500, help="for each model (default: 500)")
    parser.add_argument("--tests", type=int, default=200, help="for each source (default: 200)")
    parser.add_argument(
        "--strong", type=int, default=200, help="fits for each strong model (default: 200)"
    )
    args = parser.parse_args(argv)
    if min(args.fits, args.strong, args.tests) < 1:
        parser.error("--fits, --strong and --tests must be at least 1")
    jax.config.update("jax_enable_x64", True)
    fit_key, test_key, strong_key = jax.random.split(jax.random.key(0), 3)
    print_coverage(fit_key, args.fits)
    print_censored(jax.random.key(1), args.fits)
    print_strong_dependence(strong_key, args.strong)
    print_rejections(test_key, args.tests)


if __name__ == "__main__":
    main()
