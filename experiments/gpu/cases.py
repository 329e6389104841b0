"""The programs that are compiled for a GPU, and what each may cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import lpjax
from experiments.benchmark import by_hand
from lpjax import Nest
from lpjax.generators import AMH, Clayton, Exponential, Extremal, Frank, Joe

ROWS, DIM = 1_000_000, 10


class Cost(NamedTuple):
    kernels: int
    loops: int
    """Those that wait for the host."""
    scratch: float
    """This and the traffic are in multiples of the size of the rows."""
    traffic: float


class Case(NamedTuple):
    function: Callable[[jax.Array, Any], Any]
    """Of a key and the copula, whose parameters are inputs of the program."""
    copula: Any
    budget: Cost | None


def _draw(key: jax.Array, copula: Any) -> Any:
    return copula.sample(key, ROWS)


def _sobol(key: jax.Array, copula: Any) -> Any:
    return copula.sample(key, ROWS, method="sobol")


def _tail(key: jax.Array, copula: Any) -> Any:
    return copula.sample_tail(key, ROWS, depth=1e-6)


def _gradient(key: jax.Array, copula: Any) -> Any:
    return jax.value_and_grad(lambda at: (_draw(key, at) ** 2).mean())(copula)


def cases() -> dict[str, Case]:
    """A budget is the target, or a tenth more than the cost of a program that misses that."""
    draw, gradient = Cost(8, 0, 1, 3), Cost(30, 0, 3, 10)
    tree = Nest(1.5, [Nest(2.0, range(5)), Nest(3.0, range(5, DIM))])
    flat = functools.partial(lpjax.OuterPowerCopula, p=2.5, dim=DIM)
    nested = functools.partial(lpjax.NestedCopula, tree=tree)
    gumbel = lpjax.GumbelCopula(2.5, DIM)
    models = {
        "Gumbel": (gumbel, draw, gradient),
        "Clayton": (flat(Clayton(2.0)), draw, Cost(50, 0, 3, 12)),
        "Frank": (flat(Frank(5.0)), draw, Cost(88, 0, 7.2, 38)),
        "Joe": (flat(Joe(2.5)), draw, Cost(85, 0, 7, 31)),
        "AMH": (flat(AMH(0.5)), draw, Cost(78, 0, 7, 33)),
        "Extremal": (flat(Extremal()), draw, gradient),
        "Nested Gumbel": (nested(Exponential()), draw, Cost(39, 0, 3, 11.3)),
        "Nested Frank": (nested(Frank(5.0)), Cost(11, 0, 1, 3), Cost(112, 0, 16.3, 81)),
        "Nested Clayton": (nested(Clayton(2.0)), Cost(1570, 2, 7, 780), Cost(10_700, 4, 17, 4050)),
        "Galambos": (lpjax.GalambosCopula(2.5, DIM), Cost(260, 1, 1.3, 29), Cost(275, 1, 3, 44)),
    }
    return {
        "Gumbel by hand": Case(functools.partial(by_hand.gumbel, rows=ROWS), gumbel, None),
        **{name: Case(_draw, copula, budget) for name, (copula, budget, _) in models.items()},
        "Gumbel, Sobol rows": Case(_sobol, gumbel, Cost(100, 1, 3.2, 27)),
        "Gumbel, `sample_tail`": Case(_tail, gumbel, Cost(51, 0, 4.2, 32)),
        **{
            f"{name}, gradient": Case(_gradient, copula, budget)
            for name, (copula, _, budget) in models.items()
        },
    }
