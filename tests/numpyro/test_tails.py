"""`JointDistribution.log_prob` far out in both tails, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax

pytest.importorskip("numpyro")
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from lpjax.numpyro import JointDistribution
from lpjax.numpyro._margins import law_of

GUMBEL = lpjax.GumbelCopula(2, 2)
UNIFORM = dist.Uniform(0, 1)


# A reference law is a function of x and the parameters that gives P(X ≤ x) and P(X > x).
def normal(x, loc=0, scale=1):
    return mp.ncdf((x - loc) / scale), mp.ncdf((loc - x) / scale)


def hazard(h):
    return -mp.expm1(-h), mp.exp(-h)


def gamma(x, a, rate):
    ends = (0, rate * x), (rate * x, mp.inf)
    return tuple(mp.gammainc(a, *pair, regularized=True) for pair in ends)


def beta(x, a, b):
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, 1 - x, regularized=True)


def student(x, df, loc=0, scale=1):
    t = (x - loc) / scale
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    return (tail, 1 - tail) if t < 0 else (1 - tail, tail)


def complete(lower):
    return lower, 1 - lower


def laplace(z, k=1):
    left, right = k * k / (1 + k * k) * mp.exp(z / k), mp.exp(-z * k) / (1 + k * k)
    return complete(left) if z < 0 else complete(right)[::-1]


def truncated(law, x, low, high):
    side = int(law(low)[1] < 0.5)
    first, at, last = (law(end)[side] for end in (low, x, high))
    return (at - first) / (last - first), (last - at) / (last - first)


def mixed(weight, first, second):
    return tuple(weight * a + (1 - weight) * b for a, b in zip(first, second, strict=True))


def transformed(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def weights(first):
    return dist.Categorical(jnp.stack([first, 1 - first], -1))


FAR = (-1e30, 0.5, 3, 1e30)
POSITIVE = (1e-30, 0.5, 3, 1e30)
LIGHT = (1e-30, 0.5, 3, 900)
UNIT = (1e-30, 0.2, 0.7, 1 - 2**-23)
REAL = (-900, 0.5, 3, 900)
# The margin, its reference, parameters and four points.
CASES = {
    "Normal": (dist.Normal, normal, (0.5, 2), (-90, -17, 13, 90)),
    "LogNormal": (dist.LogNormal, lambda x, *a: normal(mp.log(x), *a), (0.5, 1.5), POSITIVE),
    "HalfNormal": (
        dist.HalfNormal,
        lambda x, s: (mp.erf(x / s / mp.sqrt(2)), 2 * mp.ncdf(-x / s)),
        (20,),
        LIGHT,
    ),
    "Exponential": (dist.Exponential, lambda x, r: hazard(r * x), (2,), LIGHT),
    "Gamma": (dist.Gamma, gamma, (2, 1.5), LIGHT),
    "Gamma, small shape": (dist.Gamma, gamma, (0.05, 1.5), LIGHT),
    "Gamma, large shape": (dist.Gamma, gamma, (4000.5, 2), (900, 1990, 2020, 4000)),
    "Chi2": (dist.Chi2, lambda x, df: gamma(x, df / 2, 0.5), (3,), LIGHT),
    "InverseGamma": (
        dist.InverseGamma,
        lambda x, *a: gamma(1 / x, *a)[::-1],
        (3, 2),
        (0.002, 0.5, 3, 1e30),
    ),
    "Beta": (dist.Beta, beta, (2, 30), UNIT),
    "Beta, small shapes": (dist.Beta, beta, (0.1, 0.5), UNIT),
    "Beta, large shapes": (dist.Beta, beta, (900, 400.5), UNIT),
    "StudentT": (dist.StudentT, student, (4, 0.5, 2), FAR),
    "StudentT, large df": (dist.StudentT, student, (3000, 0.5, 2), (-90, 0.6, 5, 90)),
    "Cauchy": (dist.Cauchy, lambda x, *a: student(x, mp.mpf(1), *a), (0.5, 2), FAR),
    "HalfCauchy": (
        dist.HalfCauchy,
        lambda x, s: complete(2 / mp.pi * mp.atan(x / s)),
        (2,),
        POSITIVE,
    ),
    "Laplace": (dist.Laplace, lambda x, m, s: laplace((x - m) / s), (1, 0.5), REAL),
    "AsymmetricLaplace": (
        dist.AsymmetricLaplace,
        lambda x, m, s, k: laplace((x - m) / s, k),
        (1, 0.5, 2),
        REAL,
    ),
    "Logistic": (
        dist.Logistic,
        lambda x, m, s: [1 / (1 + mp.exp(z / s)) for z in (m - x, x - m)],
        (0.5, 1),
        REAL,
    ),
    "Gumbel": (
        dist.Gumbel,
        lambda x, m, s: hazard(mp.exp((m - x) / s))[::-1],
        (0.5, 1),
        (-7, 0.5, 3, 900),
    ),
    "Weibull": (dist.Weibull, lambda x, s, k: hazard((x / s) ** k), (30, 2), LIGHT),
    "Gompertz": (
        dist.Gompertz,
        lambda x, c, r: hazard(c * mp.expm1(r * x)),
        (0.5, 2),
        (1e-30, 0.1, 1, 4),
    ),
    "Pareto": (
        dist.Pareto,
        lambda x, s, a: hazard(a * mp.log(x / s)),
        (3, 20),
        (3 + 2**-21, 3.1, 5, 1e30),
    ),
    "Dagum": (
        dist.Dagum,
        lambda x, c, k, s: hazard(c * mp.log1p((s / x) ** k))[::-1],
        (2, 3, 1.5),
        POSITIVE,
    ),
    "Levy": (
        dist.Levy,
        lambda x, m, s: gamma(1 / (x - m), 0.5, s / 2)[::-1],
        (1, 2),
        (1.001, 2, 9, 1e20),
    ),
    "Uniform": (
        dist.Uniform,
        lambda x, a, b: complete((x - a) / (b - a)),
        (-3, 2**-20),
        (-3 + 2**-21, -1, -0.01, 2**-20 - 2**-42),
    ),
    "LogUniform": (
        dist.LogUniform,
        lambda x, a, b: complete(mp.log(x / a) / mp.log(b / a)),
        (3, 700),
        (3 + 2**-21, 5, 90, 700 - 2**-13),
    ),
    "Kumaraswamy": (
        dist.Kumaraswamy,
        lambda x, a, b: hazard(-b * mp.log1p(-(x**a))),
        (0.3, 50),
        UNIT,
    ),
    "expanded": (
        lambda r: dist.Exponential(r).expand((1, 4)),
        lambda x, r: hazard(r * x),
        (2,),
        LIGHT,
    ),
    "decreasing": (
        lambda r, s: transformed(dist.Exponential(r), transforms.AffineTransform(0, s)),
        lambda x, r, s: hazard(r * x / s)[::-1],
        (2, -3),
        (-2000, -3, -0.5, -1e-30),
    ),
    "Fréchet": (
        lambda r, k: transformed(dist.Exponential(r), transforms.PowerTransform(k)),
        lambda x, r, k: hazard(r * x ** (1 / k))[::-1],
        (2, -0.5),
        (0.03, 0.5, 3, 1e9),
    ),
    "logit-normal": (
        lambda m, s: transformed(dist.Normal(m, s), transforms.SigmoidTransform()),
        lambda x, *a: normal(mp.log(x / (1 - x)), *a),
        (0.5, 1),
        UNIT,
    ),
    "truncated far out": (
        lambda s, low: dist.TruncatedNormal(0, s, low=low),
        lambda x, s, low: truncated(lambda y: normal(y, 0, s), x, low, mp.inf),
        (1, 15),
        (15 + 2**-19, 15.02, 16, 40),
    ),
    "truncated on both sides": (
        lambda m, low, high: dist.TruncatedCauchy(m, 1, low=low, high=high),
        lambda x, m, *ends: truncated(lambda y: student(y, mp.mpf(1), m), x, *ends),
        (0.5, -1, 2),
        (-1 + 2**-23, -0.99, 1, 2 - 2**-22),
    ),
    "folded": (
        lambda m, s: dist.FoldedDistribution(dist.Normal(m, s)),
        lambda x, *a: (
            normal(x, *a)[0] - normal(-x, *a)[0],
            normal(x, *a)[1] + normal(-x, *a)[0],
        ),
        (5, 20),
        (1e-10, 0.5, 30, 900),
    ),
    "mixture": (
        lambda w, m: dist.MixtureSameFamily(weights(w), dist.Normal(jnp.stack([m, -m], -1), 1)),
        lambda x, w, m: mixed(w, normal(x, m), normal(x, -m)),
        (0.25, 2),
        (-45, 0.5, 3, 45),
    ),
    "mixture of two supports": (
        lambda w, r: dist.MixtureGeneral(
            weights(w), [dist.Exponential(r), dist.Normal(0, 1)], support=constraints.real
        ),
        lambda x, w, r: mixed(w, hazard(r * max(x, 0)), normal(x)),
        (0.25, 2),
        (-45, 0.5, 3, 900),
    ),
}


def exact_logs(law, x, *parameters):
    """The logs of the density and of the two tails."""
    lower, upper = law(x, *parameters)
    step, side = abs(x) * mp.mpf("1e-45"), int(upper < lower)
    density = abs(law(x + step, *parameters)[side] - (lower, upper)[side]) / step
    return [mp.log(part) for part in (density, lower, upper)]


def score(density, lower, upper):
    """One number that shows an error in any of the three."""
    return density + lower + 2 * upper


@mp.workdps(130)
def exact_score_and_gradient(law, *arguments):
    arguments = [mp.mpf(float(value)) for value in arguments]
    results = [score(*exact_logs(law, *arguments))]
    for index, entry in enumerate(arguments):
        step = abs(entry) * mp.mpf("1e-20")
        moved = [*arguments[:index], entry + step, *arguments[index + 1 :]]
        results.append((score(*exact_logs(law, *moved)) - results[0]) / step)
    return np.array(results, float)


def margin_score(margin, x):
    return score(*law_of(margin).logs(x).balanced()[:3])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough_unless("^(?!trunc|Chi2|InverseGamma|mixture of).*float32")
@pytest.mark.slow
def test_a_margin_and_its_gradient_in_both_tails(name, dtype):
    make, law, parameters, points = CASES[name]
    columns = np.array([points, *([value] * 4 for value in parameters)], dtype)
    # Single operations compile once for all families; loops and long formulas need a program.
    is_long = any(family in name for family in ("Gamma", "Chi2", "Beta", "Student", "trunc"))
    with jax.disable_jit(not is_long), jax.enable_x64(dtype == "float64"):
        value, vjp = jax.vjp(lambda x, *rest: margin_score(make(*rest), x), *columns)
        derivatives = np.array(vjp(np.ones(4, dtype)))
    assert value.dtype == dtype
    exact = np.array([exact_score_and_gradient(law, *row) for row in columns.T]).T
    tolerance = 1e-10 if dtype == "float64" else 2e-4
    np.testing.assert_allclose(value, exact[0], tolerance / 20, tolerance / 20)
    # Derivatives in the logs of the arguments, so that one tolerance fits all sizes.
    np.testing.assert_allclose(derivatives * columns, exact[1:] * columns, tolerance, tolerance)


@mp.workdps(130)
def exact_log_prob(law, x):
    """Gumbel's copula with p = 2 joins this law to a uniform that stands at 1/2."""
    density, lower, upper = exact_logs(law, mp.mpf(float(x)))
    s, t = -mp.log1p(-mp.exp(upper)) if upper < lower else -lower, mp.log(2)
    norm = mp.hypot(s, t)
    return float(s + t - norm + mp.log(s * t * (norm + 1) / norm**3) + density)


def log_prob(margin, x):
    rows = jnp.stack([x, jnp.full_like(x, 0.5)], axis=-1)
    return JointDistribution(GUMBEL, [margin, UNIFORM]).log_prob(rows)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
@pytest.mark.slow
def test_the_joint_density_where_a_tail_underflows(dtype, tolerance):
    x = jnp.array([-45, 6, 9, 45], dtype)
    value = log_prob(dist.Normal(), x)
    assert value.dtype == dtype
    np.testing.assert_allclose(value, [exact_log_prob(normal, point) for point in x], tolerance)
    shared = JointDistribution(GUMBEL, dist.Normal()).log_prob(jnp.stack([x, 0 * x], axis=-1))
    np.testing.assert_allclose(shared[1:3], [-39.315, -84.71], atol=5e-3)


class Careless(dist.Distribution):
    """The exponential law, with a cdf that loses both tails."""

    support = constraints.positive

    def log_prob(self, value):
        return -value

    def cdf(self, value):
        return 1 - jnp.exp(-value)


class Careful(Careless):
    def cdf(self, value):
        return -jnp.expm1(-value)


class WithTail(Careful):
    def log_sf(self, value):
        return -value


class WithTails(Careless):
    def log_cdf(self, value):
        return jnp.log(-jnp.expm1(-value))

    def log_sf(self, value):
        return -value


@pytest.mark.parametrize(
    ("dtype", "points"), [("float32", (2e-7, 0.01, 8, 14)), ("float64", (3e-15, 1e-8, 20, 33))]
)
@pytest.mark.parametrize(
    ("margin", "known"),
    [
        (Careless, (0, 1, 1, 0)),
        (Careful, (1, 1, 1, 0)),
        (WithTail, (1,) * 4),
        (WithTails, (1,) * 4),
    ],
)
def test_a_cdf_gives_nan_where_it_has_too_few_digits(margin, known, dtype, points):
    x = jnp.array(points, dtype)
    exact = [exact_log_prob(hazard, point) for point in x]
    np.testing.assert_allclose(
        log_prob(margin(), x), np.where(known, exact, np.nan), 1e-4 if dtype == "float32" else 1e-8
    )


class Renamed(dist.Normal):
    pass


class OnlyDensityShifted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


class Shifted(OnlyDensityShifted):
    def cdf(self, value):
        return super().cdf(value - 1)


def test_a_subclass_has_its_own_law():
    x = jnp.array([-4.0, 0.3, 3, 12])
    standard, shifted = ([exact_log_prob(normal, y - s) for y in x] for s in (0, 1))
    np.testing.assert_allclose(log_prob(Renamed(), x), standard)
    np.testing.assert_allclose(log_prob(Shifted(), x), [*shifted[:3], np.nan])
    assert np.isnan(log_prob(OnlyDensityShifted(), x)).all()


def test_a_mask_leaves_out_the_density_of_its_margin():
    x, mask = jnp.array([-4.0, 0.3, 3, 12]), np.array([True, False, True, False])
    np.testing.assert_allclose(
        log_prob(dist.Normal(), x) - log_prob(dist.Normal().mask(mask), x),
        np.where(mask, 0, dist.Normal().log_prob(x)),
        atol=1e-12,
    )
