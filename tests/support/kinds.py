"""Kinds of copula that lpjax does not have, written from its public names alone."""

import jax
import jax.numpy as jnp

import lpjax


class Polynomial(lpjax.Copula):
    """C = uv (1 + (1 - u)(1 - v)(a + b uv)). The range of b depends on a, which comes after it."""

    b: jax.Array
    a: jax.Array
    dim = 2

    def ranges(self):
        return {"a": lpjax.Interval(-1, 1), "b": lpjax.Interval(-1 - self.a, 1 - self.a)}

    def cdf_kernel(self, u):
        product = u[0] * u[1]
        return product * (1 + (1 - u[0]) * (1 - u[1]) * (self.a + self.b * product))

    def logpdf_kernel(self, u):
        return jnp.log(1 + self.a * jnp.prod(1 - 2 * u, 0) + self.b * jnp.prod(u * (2 - 3 * u), 0))

    def draw_row(self, key, dtype):
        u, w = jax.random.uniform(key, (2,), dtype)

        def excess(v):
            return v + v * (1 - v) * (self.a * (1 - 2 * u) + self.b * u * (2 - 3 * u) * v) - w

        v = w
        for _ in range(6):
            v = jnp.clip(v - excess(v) / jax.grad(excess)(v), 0, 1)
        return jnp.stack([u, v])

    def tau_formula(self):
        return 2 * self.a / 9 + self.b / 18 + self.a * self.b / 450


class Product(lpjax.Copula):
    """C(u) = first(u^share) second(u^(1 - share)), for any two copulas."""

    first: lpjax.Copula
    second: lpjax.Copula
    share: jax.Array

    @property
    def dim(self):
        return self.first.dim

    def ranges(self):
        share = lpjax.Interval(0, 1, low_open=True, high_open=True)
        return {"first": self.first.ranges(), "second": self.second.ranges(), "share": share}

    def cdf_kernel(self, u):
        return self.first.cdf_kernel(u**self.share) * self.second.cdf_kernel(u ** (1 - self.share))

    def draw_row(self, key, dtype):
        keys = jax.random.split(key)
        return jnp.maximum(
            self.first.sample(keys[0], dtype=dtype) ** (1 / self.share),
            self.second.sample(keys[1], dtype=dtype) ** (1 / (1 - self.share)),
        )
