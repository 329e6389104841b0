"""Every family, method and precision against closed forms."""

import jax
import numpy as np
import pytest

import lpjax
from lpjax.families import FAMILIES
from tests.support.cases import Case, cases_of
from tests.support.stats import Z_LIMIT, assert_conforms, departures

KEY = jax.random.key(2021)
ROWS = 100_000


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough_unless("auto-float32|(gumbel|clayton)-auto|galambos-paper-float32")
def test_law(family, method, dtype):
    rows = ROWS if method == "auto" else ROWS // 4
    for case in cases_of(family):
        u = case.copula().sample(KEY, rows, method=method, dtype=dtype)
        assert (u.shape, u.dtype) == ((rows, case.dim), dtype)
        assert_conforms(u, case.cdf, case.tau())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough_unless("gumbel|galambos")
def test_law_under_jit(family):
    draw = jax.jit(lambda copula: copula.sample(KEY, ROWS, dtype="float32"))
    for case in cases_of(family):
        assert_conforms(draw(case.copula()), case.cdf, case.tau())


@pytest.mark.parametrize("family", ["clayton", "harmonic"])
@pytest.mark.thorough_unless("clayton")
def test_law_in_wide_rows(family):
    """From 32 columns on, rows lie another way in memory and V_p can come from a table."""
    for parameter in {"clayton": (2.0, -0.02), "harmonic": (1.125,)}[family]:
        case = Case(family, parameter, 2.5, 40)
        assert_conforms(case.copula().sample(KEY, 10_000, dtype="float32"), case.cdf, case.tau())


@pytest.mark.parametrize("family", FAMILIES)
def test_suite_rejects_p_off_by_two_percent(family):
    case = cases_of(family)[1]._replace(p=1.5)
    u = case._replace(p=1.53).copula().sample(KEY, ROWS, dtype="float32")
    more = case._replace(p=1.53).copula().sample(KEY, ROWS, dtype="float32", start=ROWS)
    assert (
        max(departures(np.vstack([u, more], dtype=float), case.cdf, case.tau()).values()) > Z_LIMIT
    )


def test_suite_rejects_a_law_without_vp():
    case = Case("extremal", None, 1.05, 4)
    z = np.random.default_rng(0).dirichlet(np.ones(4), ROWS) ** (1 / case.p)
    assert max(departures((1 - z) ** 3, case.cdf, case.tau()).values()) > Z_LIMIT


@pytest.mark.parametrize("p", [0.05, 0.25, 0.7])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.thorough_unless("float32")
def test_galambos_below_one(p, dtype):
    case = Case("galambos", None, p, 4)
    assert_conforms(case.copula().sample(KEY, ROWS, dtype=dtype), case.cdf, case.tau())


def _frechet_tail(t, scale):
    return scale / t


@pytest.mark.thorough
def test_a_tail_of_ones_own_gives_galambos():
    case = Case("galambos", None, 2.5, 4)
    copula = lpjax.ReciprocalCopula(lpjax.measures.FromTail(_frechet_tail, (0.7,)), 2.5, 4)
    assert_conforms(copula.sample(KEY, 20_000, dtype="float32"), case.cdf, case.tau())


def test_galambos_in_two_dimensions_has_a_route_of_its_own():
    for p in (0.2, 1.0, 2.5):
        case = Case("galambos", None, p, 2)
        assert_conforms(case.copula().sample(KEY, 50_000, dtype="float32"), case.cdf, case.tau())
