"""The calls whose results are pinned. They use only names that release 0.1.0 has.

One entry of `CALLS` is one compiled program, so further parameter values cost nothing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lpjax
from lpjax import generators, measures

ROWS = 8
SEED = 20
STARTS = (0, 2**32 - 3, 2**40 + 7)  # The second run of rows crosses into the counter's upper word.
POWERS = (1.0, 1.01, 2.5)

FROM_OPTIONS = "sample --family clayton --theta 2 --p 2.5 --dim 3 -n 8 --seed 1099511627797"
FROM_MODEL = "sample --model model.json -n 8 --seed 20"
COMMANDS = {
    "options.csv": FROM_OPTIONS,
    "options-paper-float32.csv": f"{FROM_OPTIONS} --method paper --dtype float32",
    "scenarios.csv": FROM_MODEL,
}
IN_PARTS = {
    "options": f"{FROM_OPTIONS} --parts --part-rows 3",
    "scenarios": f"{FROM_MODEL} --parts --part-rows 3",
}


def inverse_gaussian(x, theta):
    return jnp.exp((1 - jnp.sqrt(1 + 2 * theta**2 * x)) / theta)


def pareto(u, alpha):
    return (1 - u) ** (-1 / alpha)


def power_tail(t, alpha):
    return t ** (-1 / alpha)


def copulas(family, dim):
    """Copulas of one family: at and off independence, and with each sign that `dim` allows."""

    def outer_power(generator, thetas):
        return [lpjax.OuterPowerCopula(generator(t), p, dim) for t in thetas for p in (1.0, 2.5)]

    if family == "gumbel":
        return [lpjax.GumbelCopula(p, dim) for p in POWERS]
    if family == "extremal":
        return [lpjax.OuterPowerCopula(generators.Extremal(), p, dim) for p in POWERS]
    if family == "clayton":
        return outer_power(generators.Clayton, [2.0, 0.4, 0.0, -0.5 / (dim - 1), -1 / (dim - 1)])
    if family == "frank":
        return outer_power(generators.Frank, [5.0, 0.0] + [-4.0] * (dim == 2))
    if family == "joe":
        return outer_power(generators.Joe, [2.5, 1.25, 1.0])
    if family == "amh":
        return outer_power(generators.AMH, [0.8, 0.0] + [-0.7] * (dim == 2))
    if family == "galambos":
        return [lpjax.GalambosCopula(p, dim) for p in (0.4, 1.0, 2.5)]
    if family == "galambos-from-one":  # The paper's algorithm needs p >= 1.
        return [lpjax.GalambosCopula(p, dim) for p in POWERS]
    if family == "harmonic":
        return [
            lpjax.ReciprocalCopula(measures.Harmonic(a), p, dim)
            for a in (0.3, 1.125)
            for p in (1.0, 2.5)
        ]
    if family == "function":
        return outer_power(lambda t: generators.FromFunction(inverse_gaussian, (t,)), [0.8])
    if family == "radial":
        return outer_power(lambda t: generators.FromRadial(pareto, (t,)), [1.5])
    assert family == "tail"
    return [lpjax.ReciprocalCopula(measures.FromTail(power_tail, (1.5,)), p, dim) for p in POWERS]


def key():
    return jax.random.key(SEED)


def sample(family, dim, method, dtype):
    if (family, method) == ("galambos", "paper"):
        family = "galambos-from-one"
    # Wide rows are large, and the counter is the same at every width.
    starts = STARTS if dim <= 3 else STARTS[1:2]
    rows = ROWS if dim <= 13 else ROWS // 2
    return [
        copula.sample(key(), rows, start=start, method=method, dtype=dtype)
        for copula in copulas(family, dim)
        for start in starts
    ]


def sample_without_x64(family):
    with jax.enable_x64(False):
        return [np.asarray(u) for u in sample(family, 3, "auto", None)]


def sample_vp(dim, order, method, dtype):
    options = {"order": order, "method": method, "dtype": dtype}
    return [lpjax.sample_vp(key(), p, dim, 4 * ROWS, **options) for p in POWERS]


def sample_sphere(dtype):
    return [lpjax.sample_sphere(key(), p, 3, ROWS, dtype=dtype) for p in POWERS]


def sample_survival(family, method):
    return [
        lpjax.sample_survival(key(), c.generator, c.p, 3, (2, ROWS // 2), method=method)
        for c in copulas(family, 3)
    ]


def sample_maxid(family, method, field):
    draws = [
        lpjax.sample_maxid(key(), c.measure, c.p, 3, ROWS, method=method)
        for c in copulas(family, 3)
    ]
    return [getattr(draw, field) for draw in draws]


def sample_conditional(family, dim):
    return [copula.sample_conditional(key(), {1: 0.7}, ROWS) for copula in copulas(family, dim)]


def _moments(u):
    return jnp.append(u, u.max())


def expectation(family):
    return [lpjax.expectation(key(), _moments, copula, ROWS) for copula in copulas(family, 3)]


FAMILIES = ("extremal", "gumbel", "clayton", "frank", "joe", "amh", "galambos", "harmonic")
_SETTINGS = [
    *[
        (sample, family, 3, method, dtype)
        for family in FAMILIES
        for method in ("auto", "paper")
        for dtype in ("float64", "float32")
    ],
    # Routes that a dimension opens: negative theta and Galambos's pairs at 2, Clayton's frailty
    # past 12, and wide rows with the table of N from 32.
    *[(sample, f, 2, "auto", "float64") for f in ("clayton", "frank", "amh", "galambos")],
    (sample, "frank", 2, "paper", "float64"),
    (sample, "galambos", 2, "auto", "float32"),
    (sample, "clayton", 12, "auto", "float64"),
    (sample, "clayton", 13, "auto", "float64"),
    *[(sample, f, 32, "auto", "float64") for f in ("clayton", "galambos", "harmonic")],
    (sample, "gumbel", 32, "auto", "float32"),
    *[(sample, f, 3, "auto", "float64") for f in ("function", "radial", "tail")],
    (sample_without_x64, "clayton"),
    (sample_without_x64, "galambos"),
    (sample_vp, 5, None, "auto", "float64"),
    (sample_vp, 5, 3, "auto", "float32"),
    (sample_vp, 5, 3, "paper", "float64"),
    (sample_vp, 32, None, "auto", "float64"),
    (sample_vp, 40, 20, "auto", "float64"),
    (sample_sphere, "float64"),
    (sample_sphere, "float32"),
    (sample_survival, "clayton", "auto"),
    *[
        (sample_maxid, family, method, field)
        for family, method in (("galambos-from-one", "auto"), ("harmonic", "auto"))
        for field in ("value", "points")
    ],
    (sample_conditional, "gumbel", 3),
    (sample_conditional, "galambos", 2),
    *[(expectation, family) for family in ("clayton", "galambos", "harmonic")],
]

CALLS = {
    "-".join(map(str, [call.__name__, *arguments])): functools.partial(call, *arguments)
    for call, *arguments in _SETTINGS
}
