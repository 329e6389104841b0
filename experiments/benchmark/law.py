"""A check that two samplers draw the same exchangeable copula, so that their times compare."""

import numpy as np

MAX_STANDARD_ERRORS = 5.0
STATISTICS = ("mean", "mean gap between two columns", "skew of the gaps")


def summarise(sample: np.ndarray) -> np.ndarray:
    """`STATISTICS` for each row, averaged over disjoint pairs of columns.

    They see the margins, the strength of the dependence (the gap is Spearman's footrule) and
    which tail holds it. Rows are independent, so the standard errors are plain ones.
    """
    left, right = sample[:, :-1:2], sample[:, 1::2]
    gap = np.abs(left - right)
    terms = (sample, gap, gap * (left + right - 1))
    return np.array([term.mean(axis=1, dtype=np.float64) for term in terms])


def objection(sample: np.ndarray, reference: np.ndarray) -> str | None:
    """Why `sample` does not have the law that `reference` summarises, or None."""
    low, high = sample.min(), sample.max()
    if not 0 <= low < high <= 1:
        return f"invalid output: its values run from {low:g} to {high:g}"
    error = reference.std(axis=1) * np.sqrt(1 / len(sample) + 1 / reference.shape[1])
    distance = np.abs(summarise(sample).mean(axis=1) - reference.mean(axis=1)) / error
    worst = distance.argmax()
    if distance[worst] <= MAX_STANDARD_ERRORS:
        return None
    return f"another law: the {STATISTICS[worst]} is off by {distance[worst]:.1f} standard errors"
