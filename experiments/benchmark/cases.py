"""The models that are timed. A new one is one more entry in `cases`."""

import dataclasses
from collections.abc import Sequence

from experiments.benchmark import peers
from experiments.benchmark.peers import Peer
from experiments.benchmark.timing import Options
from lpjax import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula
from lpjax.generators import AMH, Clayton, Frank, Joe

DIMS = (2, 10, 100, 1000)
FASTEST = "The faster of statsmodels and rcopula (Gumbel, Clayton, Frank, Joe)"

# Slow contenders make fewer values, so that a call stays under about 0.3 s on a CPU.
_PAPER_GALAMBOS_VALUES = {2: 200_000, 10: 20_000, 100: 1_000}


@dataclasses.dataclass(frozen=True)
class Case:
    model: str
    copula: Copula
    peers: Sequence[Peer] = ()
    values: int = 4_000_000
    """In one call."""
    paper_values: int | str = 400_000
    """In one call with method="paper", or the reason to leave it out."""
    pool: str | None = None
    """The mean that its fastest peer counts in. By default each peer counts in its own."""

    @property
    def name(self) -> str:
        return f"{self.model} (d={self.copula.dim})"


def _galambos(p: float, dim: int) -> Case:
    pal = peers.pal("Galambos", p, values=50_000 if (p, dim) == (1, 100) else None)
    paper = _PAPER_GALAMBOS_VALUES.get(dim, "one row takes thousands of points, each with a sort")
    return Case(f"Galambos {p:g}", GalambosCopula(p, dim), [pal], 400_000, paper)


def _archimedean(family: str, theta: float, copula: Copula) -> Case:
    """statsmodels has no Joe."""
    makers = [peers.rcopula] if family == "Joe" else [peers.statsmodels, peers.rcopula]
    return Case(
        f"{family} {theta:g}", copula, [make(family, theta) for make in makers], pool=FASTEST
    )


def cases(dim: int) -> list[Case]:
    a = 1.75 * (dim - 1)
    bb1 = [peers.pyvinecopulib("bb1", 2.0, 2.5, values=40_000)] if dim == 2 else []
    amh = [peers.rcopula("AMH", 0.5)]
    return [
        _archimedean("Gumbel", 2.5, GumbelCopula(2.5, dim)),
        _archimedean("Clayton", 2.0, OuterPowerCopula(Clayton(2.0), 1.0, dim)),
        Case("Clayton 2, p=2.5", OuterPowerCopula(Clayton(2.0), 2.5, dim), bb1),
        Case(
            "Clayton negative, p=2.5",
            OuterPowerCopula(Clayton(-1 / a), 2.5, dim),
            [peers.numpy_clayton(a, 2.5)],
        ),
        _archimedean("Frank", 5.0, OuterPowerCopula(Frank(5.0), 1.0, dim)),
        _archimedean("Joe", 2.5, OuterPowerCopula(Joe(2.5), 1.0, dim)),
        Case("AMH 0.5", OuterPowerCopula(AMH(0.5), 1.0, dim), amh, pool="rcopula (AMH)"),
        _galambos(1.0, dim),
        _galambos(2.5, dim),
    ]


def selected(options: Options) -> list[Case]:
    """The cases to run, model by model. A quick run keeps each model's lowest dimension."""
    by_model: dict[str, list[Case]] = {}
    for dim in DIMS:
        for case in cases(dim):
            if options.selects(case.name):
                by_model.setdefault(case.model, []).append(case)
    return [case for group in by_model.values() for case in group[: 1 if options.quick else None]]
