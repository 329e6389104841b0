"""The margin of one column, through the public interface."""

import numpy as np

import lpjax


def margin_of(column, margins="tails", censored=None, **options):
    """`censored` has a code for each value of the column."""
    table = np.column_stack([column, np.zeros(len(column))])
    codes = None if censored is None else np.outer(censored, [1, 0])
    copula = lpjax.GumbelCopula(2.0, 2)
    kinds = margins if isinstance(margins, dict) else {"x1": margins}
    model = lpjax.Model.from_data(copula, table, None, kinds, censored=codes, **options)
    return model.margins[0]
