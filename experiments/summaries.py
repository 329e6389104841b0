"""Summaries of independent estimates, which lie along the last axis."""

import numpy as np


def standard_error(estimates: np.ndarray) -> np.ndarray:
    return estimates.std(axis=-1, ddof=1) / np.sqrt(estimates.shape[-1])


def mean_and_error(estimates: np.ndarray, digits: int) -> str:
    return f"{estimates.mean():.{digits}f} ± {standard_error(estimates):.{digits}f}"
