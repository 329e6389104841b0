"""cdf and log-density against values computed from the definitions at 120 digits."""

import collections
import csv
import itertools
from pathlib import Path

import mpmath
import numpy as np
import pytest

import lpjax
from lpjax.generators import Clayton, Joe
from tests.support import exact
from tests.support.cases import Case

REFERENCE = collections.defaultdict(lambda: collections.defaultdict(list))
with Path(__file__).with_name("reference_values.csv").open() as file:
    for row in csv.DictReader(file):
        parameter = float(row["parameter"]) if row["parameter"] else None
        case = Case(row["family"], parameter, float(row["p"]), int(row["dim"]))
        REFERENCE[case.family, case.dim][case].append(row)

TOLERANCES = {"float64": 1e-9, "float32": 2e-4}
SETTINGS = [(*key, "float64") for key in REFERENCE]
SETTINGS += [(family, dim, "float32") for family, dim in REFERENCE if dim in (2, 4, 100)]


def assert_log_density(actual, expected, tolerance):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    np.testing.assert_array_equal(np.isneginf(actual), np.isneginf(expected))
    finite = np.isfinite(expected)
    error = np.abs(actual[finite] - expected[finite])
    assert np.all(error <= tolerance * np.maximum(1, np.abs(expected[finite])))


@pytest.mark.parametrize(("family", "dim", "dtype"), SETTINGS)
@pytest.mark.thorough_unless("-2-float64|clayton-2-|galambos-4-float64|clayton-100-float32")
def test_reference_rows(family, dim, dtype):
    for case, rows in REFERENCE[family, dim].items():
        u = np.array([row["u"].split() for row in rows], dtype)
        cdf = case.copula().cdf(u)
        assert cdf.dtype == dtype
        expected = [float(row["cdf"]) for row in rows]
        np.testing.assert_allclose(cdf, expected, rtol=TOLERANCES[dtype], atol=np.finfo(dtype).tiny)
        if family != "harmonic":
            expected = [row["logpdf"] for row in rows]
            assert_log_density(case.copula().logpdf(u), expected, TOLERANCES[dtype])


def thrice(point, dtype="float64"):
    """The shape of the reference rows, whose programs are compiled already."""
    return np.array([point] * 3, dtype)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.thorough_unless("float64")
def test_strong_dependence(dtype):
    for *model, expected in [
        ("frank", 120, 1, 0.494223773495),
        ("clayton", 5000, 1, 0.499930690086),
        ("gumbel", None, 2000, 0.499879880361),
        ("joe", 2000, 1, 1 - 2 ** (1 / 2000) / 2),
        ("frank", -2000, 1, np.log(2) / 2000),
        ("galambos", None, 2000, 0.5 ** (2 - 2 ** (-1 / 2000))),
    ]:
        copula, u = Case(*model, 2).copula(), thrice([0.5, 0.5], dtype)
        np.testing.assert_allclose(copula.cdf(u), expected, rtol=TOLERANCES[dtype])
        with mpmath.workdps(1200):
            logpdf = float(exact.logpdf(*model, [0.5, 0.5]))
        assert_log_density(copula.logpdf(u), [logpdf] * 3, TOLERANCES[dtype])


@pytest.mark.thorough
def test_strong_dependence_log_density():
    assert_log_density(
        lpjax.GumbelCopula(25, 3).logpdf(thrice([0.75] * 3))[:1], [6.89053320152], 1e-9
    )
    assert_log_density(
        lpjax.GumbelCopula(70, 2).logpdf(thrice([0.998, 0.99801]))[:1], [9.0453722337], 1e-9
    )


@pytest.mark.parametrize(("family", "theta"), [("clayton", 2.0), ("frank", 5.0)])
@pytest.mark.thorough_unless("clayton")
def test_log_density_in_1000_dimensions(family, theta):
    u = np.random.default_rng(0).uniform(0.3, 0.6, (2, 1000))
    if family == "clayton":
        expected = np.log1p(theta * np.arange(1000)).sum() - (1 + theta) * np.log(u).sum(1)
        expected -= (1 / theta + 1000) * np.log((u**-theta).sum(1) - 999)
    else:
        # A mixture of independent coordinates over the logarithmic frailty.
        m, x = np.arange(1, 3000)[:, None], -np.log(np.expm1(-theta * u) / np.expm1(-theta))
        logs = m * np.log1p(-np.exp(-theta)) + 999 * np.log(m) - np.log(theta) - m * x.sum(1)
        expected = np.logaddexp.reduce(logs) + np.log(theta / np.expm1(theta * u)).sum(1)
    assert_log_density(Case(family, theta, 1.0, 1000).copula().logpdf(u), expected, 1e-9)


def galambos_by_definition(p, u):
    """The alternating sums for the cdf and the density, at 300 digits."""
    dim = len(u)
    with mpmath.workdps(300):
        p, x = mpmath.mpf(p), [-mpmath.log(value) for value in u]
        members = [[j for j in range(dim) if bits >> j & 1] for bits in range(2**dim)]
        totals = [sum(x[j] ** -p for j in subset) for subset in members]
        signed = {
            (bits, order): (-1) ** (len(members[bits]) - order) * totals[bits] ** (-1 / p - order)
            for bits in range(1, 2**dim)
            for order in range(len(members[bits]) + 1)
        }
        sums = [mpmath.mpf(1)] + [0] * (2**dim - 1)
        partials = {}
        for block in range(1, 2**dim):
            order = len(members[block])
            over = sum(
                signed[bits, order] for bits in range(block, 2**dim) if bits & block == block
            )
            factor = mpmath.fprod(p * x[j] ** (-p - 1) for j in members[block])
            partials[block] = over * factor * mpmath.rf(1 / p, order)
            parts = (b for b in range(1, block + 1) if b & block == b and b & block & -block)
            sums[block] = sum(partials[b] * sums[block - b] for b in parts)
        exponent = -sum(signed[bits, 0] for bits in range(1, 2**dim))
        return float(mpmath.exp(-exponent)), float(sum(x) - exponent + mpmath.log(sums[-1]))


@pytest.mark.parametrize("p", [0.05, 0.8, 12])
@pytest.mark.thorough
def test_galambos_in_ten_dimensions(p):
    u = np.array([np.linspace(0.02, 0.99, 10), [0.05] + [0.8] * 9])
    cdf, logpdf = np.transpose([galambos_by_definition(p, row) for row in u])
    np.testing.assert_allclose(lpjax.GalambosCopula(p, 10).cdf(u), cdf, rtol=1e-9)
    assert_log_density(lpjax.GalambosCopula(p, 10).logpdf(u), logpdf, 1e-9)


def test_galambos_cdf_in_300_dimensions():
    """With one coordinate apart and the others equal, the 2^d terms fall into 2 d groups."""
    for p, (first, rest) in itertools.product([0.05, 0.3, 2.5, 40], [(0.99, 0.99), (0.3, 0.95)]):
        with mpmath.workdps(150):
            a, b = ((-mpmath.log(value)) ** -mpmath.mpf(p) for value in (first, rest))
            terms = [(j, k) for j in (0, 1) for k in range(300) if j + k]
            q = 1 / mpmath.mpf(p)
            total = sum(
                (-1) ** (j + k) * mpmath.binomial(299, k) * (j * a + k * b) ** -q for j, k in terms
            )
        cdf = lpjax.GalambosCopula(p, 300).cdf([first] + [rest] * 299)
        np.testing.assert_allclose(cdf, float(mpmath.exp(total)), rtol=1e-9)


@pytest.mark.parametrize(("name", "generator"), [("bb1", Clayton(1.5)), ("bb6", Joe(2.5))])
@pytest.mark.thorough_unless("bb1")
def test_agreement_with_pyvinecopulib(name, generator):
    pv = pytest.importorskip("pyvinecopulib")
    peer = pv.Bicop(
        getattr(pv.BicopFamily, name), parameters=np.array([[float(generator.theta)], [1.8]])
    )
    copula = lpjax.OuterPowerCopula(generator, 1.8, 2)
    for u in np.random.default_rng(1).uniform(0.02, 0.98, (10, 3, 2)):
        np.testing.assert_allclose(copula.cdf(u), peer.cdf(u), rtol=1e-9)
        np.testing.assert_allclose(np.exp(copula.logpdf(u)), peer.pdf(u), rtol=1e-8)
        np.testing.assert_allclose(copula.rosenblatt(u)[:, 1], peer.hfunc1(u), rtol=1e-8)
    np.testing.assert_allclose(copula.tau(), peer.tau, atol=1e-6)
