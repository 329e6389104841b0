"""What both checkouts run, as plain data that can be sent to a process."""

from typing import NamedTuple

DTYPES = ("float64", "float32")
NARROW, WIDE = 10, 100
EAGER_ROWS = 10


class Model(NamedTuple):
    family: str
    """Gumbel, Galambos, or the name of a class in `lpjax.generators`."""
    theta: float | None
    p: float


class Case(NamedTuple):
    task: str
    model: Model
    dim: int
    dtype: str

    @property
    def name(self) -> str:
        family, theta, p = self.model
        model = family if theta is None else f"{family} {theta:g}"
        return f"{self.task} {model}, p={p:g} (d={self.dim}, {self.dtype})"

    @property
    def rows(self) -> int:
        if self.task.startswith("eager"):
            return EAGER_ROWS
        slow = self.model.family == "Galambos" or self.task != "draw"
        return (400_000 if slow else 2_000_000) // self.dim

    @property
    def program(self) -> tuple[str, str, int, str]:
        """Cases that differ in parameter values alone share what is compiled."""
        return self.task, self.model.family, self.dim, self.dtype


GUMBEL = Model("Gumbel", None, 2.5)
CLAYTON = Model("Clayton", 2.0, 2.5)
FRANK = Model("Frank", 5.0, 1.5)
GALAMBOS = Model("Galambos", None, 2.5)


def _drawn_models(dim: int) -> list[Model]:
    return [
        GUMBEL,
        CLAYTON._replace(p=1.0),
        CLAYTON,
        CLAYTON._replace(theta=round(-1 / (1.75 * (dim - 1)), 4)),
        FRANK._replace(p=1.0),
        FRANK,
        Model("Joe", 2.5, 1.0),
        Model("AMH", 0.5, 1.0),
        GALAMBOS,
    ]


def _in_both_precisions(task: str, models: list[Model], dim: int) -> list[Case]:
    return [Case(task, model, dim, dtype) for model in models for dtype in DTYPES]


CASES = [
    *_in_both_precisions("draw", _drawn_models(NARROW), NARROW),
    *_in_both_precisions("draw", _drawn_models(WIDE), WIDE),
    *_in_both_precisions("gradient", [GUMBEL, CLAYTON, FRANK, GALAMBOS], NARROW),
    *_in_both_precisions("logpdf", [GUMBEL, CLAYTON, FRANK], NARROW),
    # A small call spends its time in Python, whatever the precision.
    Case("eager draw", CLAYTON, 2, "float32"),
    Case("eager logpdf", CLAYTON, 2, "float32"),
]
