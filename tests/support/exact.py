"""The families from their definitions in mpmath, for points where floats cannot serve."""

import mpmath as mp


def generator(family, theta, dim):
    """φ and its inverse. They need as many digits as the point is deep in a tail."""
    if family == "extremal":
        family, theta = "clayton", mp.mpf(-1) / (dim - 1)
    t = mp.mpf(theta or 0)
    if family == "gumbel" or (t == 0 and family in ("clayton", "frank")):
        return lambda x: mp.exp(-x), lambda u: -mp.log(u)
    return {
        "clayton": (
            lambda x: (1 + t * x) ** (-1 / t) if 1 + t * x > 0 else mp.mpf(0),
            lambda u: mp.expm1(-t * mp.log(u)) / t,
        ),
        "frank": (
            lambda x: -mp.log1p(mp.expm1(-t) * mp.exp(-x)) / t,
            lambda u: -mp.log(mp.expm1(-t * u) / mp.expm1(-t)),
        ),
        "joe": (
            lambda x: 1 - (-mp.expm1(-x)) ** (1 / t),
            lambda u: -mp.log1p(-((1 - u) ** t)),
        ),
        "amh": (lambda x: (1 - t) / (mp.exp(x) - t), lambda u: mp.log((1 - t) / u + t)),
    }[family]


def cdf(family, theta, p, u):
    p, u = mp.mpf(p), [mp.mpf(value) for value in u]
    if family == "galambos":
        powers = [(-mp.log(value)) ** -p for value in u if value < 1]
        total = 0
        for bits in range(1, 2 ** len(powers)):
            chosen = [power for j, power in enumerate(powers) if bits >> j & 1]
            total += (-1) ** len(chosen) * sum(chosen) ** (-1 / p)
        return mp.exp(total)
    phi, inverse = generator(family, theta, len(u))
    return phi(sum(inverse(value) ** p for value in u if value < 1) ** (1 / p))


def partial(family, theta, p, u, count):
    """The derivative of the cdf in its first `count` coordinates, by tiny central differences."""
    u = [mp.mpf(value) for value in u]
    steps = [min(value, 1 - value) * mp.mpf(10) ** -25 for value in u[:count]]
    total = 0
    for bits in range(2**count):
        signs = [1 - 2 * (bits >> j & 1) for j in range(count)]
        moved = [u[j] + signs[j] * steps[j] for j in range(count)]
        total += mp.fprod(signs) * cdf(family, theta, p, moved + u[count:])
    return total / mp.fprod(2 * step for step in steps)


def logpdf(family, theta, p, u):
    density = partial(family, theta, p, u, len(u))
    return mp.log(density) if density > 0 else -mp.inf


def conditional(family, theta, p, u, v):
    """P(U_2 <= v | U_1 = u)."""
    return partial(family, theta, p, [u, v], 1)
