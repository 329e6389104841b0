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


def partial_of(function, u, columns):
    """The derivative in these coordinates, by tiny central differences."""
    u = [mp.mpf(value) for value in u]
    steps = {j: min(u[j], 1 - u[j]) * mp.mpf(10) ** -25 for j in columns}
    total = 0
    for bits in range(2 ** len(steps)):
        signs = {j: 1 - 2 * (bits >> place & 1) for place, j in enumerate(steps)}
        moved = [value + signs.get(j, 0) * steps.get(j, 0) for j, value in enumerate(u)]
        total += mp.fprod(signs.values()) * function(moved)
    return total / mp.fprod(2 * step for step in steps.values())


def partial(family, theta, p, u, count):
    """The derivative of the cdf in its first `count` coordinates."""
    return partial_of(lambda at: cdf(family, theta, p, at), u, range(count))


def rosenblatt_of(function, u):
    """Each coordinate's cdf given those before it."""
    dim = len(u)
    return [
        partial_of(function, [*u[: k + 1], *[1] * (dim - k - 1)], range(k))
        / partial_of(function, [*u[:k], *[1] * (dim - k)], range(k))
        for k in range(dim)
    ]


def logpdf(family, theta, p, u):
    density = partial(family, theta, p, u, len(u))
    return mp.log(density) if density > 0 else -mp.inf


def conditional(family, theta, p, u, v):
    """P(U_2 <= v | U_1 = u)."""
    return partial(family, theta, p, [u, v], 1)
