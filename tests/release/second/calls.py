"""The calls whose rows are pinned. They use only names that the second release has.

One entry of `CALLS` is one compiled program, so further parameter values cost nothing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lpjax
from lpjax import Nest, generators
from tests.release.calls import ROWS, STARTS, copulas, key
from tests.release.second.own_families import Blend, TwoRates

FROM_OPTIONS = "sample --family clayton --theta 2 --tree 1.2(4,1.9(1,3(3,5)),2) --flip 1,3-4 -n 8"
FROM_MODEL = "sample --model tails.json -n 8 --seed 20"
COMMANDS = {"options.csv": FROM_OPTIONS, "scenarios.csv": FROM_MODEL}
IN_PARTS = {
    "options": f"{FROM_OPTIONS} --parts --part-rows 3",
    "scenarios": f"{FROM_MODEL} --parts --part-rows 3",
}
MODELS = ("tails", "laws", "censored")


def tree(dim, root, inner, innermost):
    """Three levels, with the columns out of order."""
    if dim == 5:
        return Nest(root, [3, Nest(inner, [0, Nest(innermost, [2, 4])]), 1])
    groups = np.array_split(np.arange(dim - 1, 2, -1), 4)
    nests = [Nest(inner + k / 8, group.tolist()) for k, group in enumerate(groups[1:])]
    return Nest(root, [1, *nests, Nest(inner, [0, Nest(innermost, groups[0].tolist()), 2])])


def nested(family, dim):
    """Each generator of the first release, under a root of 1, level powers and distinct ones."""
    laws = {repr(copula.generator): copula.generator for copula in copulas(family, dim)}
    trees = [tree(dim, 1.0, 1.0, 2.0), tree(dim, 1.25, 1.9, 3.0)]
    return [lpjax.NestedCopula(law, nest) for law in laws.values() for nest in trees]


def models(kind, family, dim):
    inner = nested(family, dim) if "nested" in kind else copulas(family, dim)
    if "rotated" in kind:
        return [lpjax.RotatedCopula(copula) for copula in inner]
    if "flipped" in kind:
        return [lpjax.RotatedCopula(copula, [0, dim - 1][: dim - 1]) for copula in inner]
    return inner


def _starts(dim):
    return (STARTS, ROWS) if dim <= 5 else (STARTS[1:2], 2)


def sample(kind, family, dim, method, dtype):
    starts, rows = _starts(dim)
    return [
        copula.sample(key(), rows, start=start, method=method, dtype=dtype)
        for copula in models(kind, family, dim)
        for start in starts[1:] or starts
    ]


def sample_tail(kind, family, dim, tail, dtype):
    """The weight is the last column."""
    starts, rows = _starts(dim)
    return [
        np.column_stack(
            copula.sample_tail(key(), rows, tail=tail, depth=1e-6, start=start, dtype=dtype)
        )
        for copula in models(kind, family, dim)
        for start in starts[:2]
    ]


def with_the_default_depth():
    return [np.column_stack(c.sample_tail(key(), ROWS)) for c in copulas("gumbel", 3)]


def without_x64(call, *arguments):
    with jax.enable_x64(False):
        return [np.asarray(rows) for rows in CALL_NAMED[call](*arguments, None)]


def sample_conditional(kind, family, dim):
    return [c.sample_conditional(key(), {2: 0.7}, ROWS) for c in models(kind, family, dim)]


def _moments(u):
    return jnp.append(u, u.max())


def expectation(kind, family, dim):
    return [lpjax.expectation(key(), _moments, c, ROWS) for c in models(kind, family, dim)]


def own_kind():
    copula = Blend(0.6)
    plain = [c.sample(key(), ROWS, start=STARTS[1]) for c in (copula, lpjax.RotatedCopula(copula))]
    return [*plain, copula.sample_tail(key(), ROWS)[0]]


def own_generator():
    return [lpjax.OuterPowerCopula(TwoRates(8.0), p, 3).sample(key(), ROWS) for p in (1.0, 1.5)]


def streams(dtype):
    stream = lpjax.extend.Stream.from_key(key(), np.dtype(dtype)).skip(3).split(jnp.arange(ROWS))
    return [
        stream.uniform(0),
        stream.exponential(1),
        lpjax.extend.log_unit_gamma(stream, jnp.asarray(0.5, dtype)),
        lpjax.extend.exponential_sum(stream, jnp.array([1, 2], dtype)).ravel(),
        generators.Frank(jnp.asarray(5, dtype)).draw_log_frailty(stream),
    ]


CALL_NAMED = {"sample": sample, "sample_tail": sample_tail}
_GENERATORS = ("extremal", "gumbel", "clayton", "frank", "joe", "amh")
_SETTINGS = [
    *[(sample, "nested", f, 5, "auto", t) for f in _GENERATORS for t in ("float64", "float32")],
    *[(sample, "nested", f, 5, "paper", "float64") for f in ("gumbel", "clayton", "frank")],
    (sample, "nested", "function", 5, "auto", "float64"),
    # Wide rows have another layout, and past 500 columns a law with no frailty takes the count.
    *[(sample, "nested", f, 40, "auto", "float64") for f in ("gumbel", "clayton")],
    (sample, "nested", "extremal", 501, "auto", "float64"),
    *[(sample, "flipped", f, 3, "auto", "float64") for f in (*_GENERATORS, "galambos", "harmonic")],
    (sample, "rotated", "gumbel", 3, "paper", "float64"),
    (sample, "rotated", "clayton", 3, "auto", "float32"),
    (sample, "flipped nested", "clayton", 5, "auto", "float64"),
    *[(sample_tail, "flat", f, 3, "upper", "float64") for f in _GENERATORS],
    (sample_tail, "flat", "clayton", 3, "lower", "float32"),
    (sample_tail, "flat", "gumbel", 40, "lower", "float64"),
    (sample_tail, "flat", "galambos", 2, "upper", "float64"),
    (sample_tail, "flipped", "gumbel", 3, "lower", "float64"),
    (sample_tail, "nested", "gumbel", 5, "upper", "float64"),
    (sample_tail, "flipped nested", "clayton", 5, "lower", "float64"),
    (with_the_default_depth,),
    (without_x64, "sample", "flipped nested", "gumbel", 5, "auto"),
    (without_x64, "sample_tail", "rotated", "gumbel", 3, "lower"),
    (sample_conditional, "flipped", "gumbel", 3),
    (sample_conditional, "nested", "gumbel", 5),
    (expectation, "nested", "gumbel", 5),
    (expectation, "flipped nested", "clayton", 5),
    (own_kind,),
    (own_generator,),
    (streams, "float64"),
    (streams, "float32"),
]

CALLS = {
    "-".join(map(str, [call.__name__, *arguments])).replace(" ", "_"): functools.partial(
        call, *arguments
    )
    for call, *arguments in _SETTINGS
}
