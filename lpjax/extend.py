"""The tools for writing a family or a kind of copula. The built-in families use these alone."""

from lpjax._backend.logarithm import log, log_positive, polynomial
from lpjax._backend.loops import either as cond
from lpjax._backend.loops import scan
from lpjax._base.frozen import static
from lpjax._base.interval import Interval
from lpjax._base.weak_terms import Coupled, Jump, Nudge
from lpjax._numerics.elementary import (
    STIRLING,
    at_least,
    at_most,
    decay,
    eps,
    inside_unit_interval,
    leading,
    log1mexp,
    log1p,
    log1p_over,
    log_decay_ratio,
    log_factorials,
    log_gap,
    log_huge,
    log_minus_log,
    log_softplus,
    product_above_minus_one,
    tiny,
)
from lpjax._numerics.family_tools import (
    bernoulli,
    exp,
    exponential_sum,
    log_products,
    negative_log,
    power_terms,
)
from lpjax._numerics.logsums import floored
from lpjax._numerics.quadrature import tanh_sinh
from lpjax._numerics.random import Stream, log_geometric, log_unit_gamma

__all__ = [
    "STIRLING",
    "Coupled",
    "Interval",
    "Jump",
    "Nudge",
    "Stream",
    "at_least",
    "at_most",
    "bernoulli",
    "cond",
    "decay",
    "eps",
    "exp",
    "exponential_sum",
    "floored",
    "inside_unit_interval",
    "leading",
    "log",
    "log1mexp",
    "log1p",
    "log1p_over",
    "log_decay_ratio",
    "log_factorials",
    "log_gap",
    "log_geometric",
    "log_huge",
    "log_minus_log",
    "log_positive",
    "log_products",
    "log_softplus",
    "log_unit_gamma",
    "negative_log",
    "polynomial",
    "power_terms",
    "product_above_minus_one",
    "scan",
    "static",
    "tanh_sinh",
    "tiny",
]
