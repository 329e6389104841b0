"""The Bernoulli numbers, as exact fractions."""

import functools
import math
from fractions import Fraction


@functools.cache
def bernoulli(index: int) -> Fraction:
    if index == 0:
        return Fraction(1)
    earlier = sum((math.comb(index + 1, k) * bernoulli(k) for k in range(index)), Fraction())
    return -earlier / (index + 1)
