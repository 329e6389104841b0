"""The streams of this version. A change here needs a line in the changelog.

`python -m tests.test_golden` writes the file anew.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from tests import laws
from tests.cases import cases_of

pytestmark = pytest.mark.quick

GOLDEN = Path(__file__).with_name("golden.json")
SETTINGS = [(family, "auto") for family in laws.NAMES] + [
    ("clayton", "paper"),
    ("galambos", "paper"),
]


def last_rows(family, method, dtype="float64"):
    # The shapes of the conformance suite, whose programs are compiled already.
    rows = 100_000 if method == "auto" else 25_000
    key = jax.random.key(0)
    draws = [
        case.copula().sample(key, rows, method=method, dtype=dtype) for case in cases_of(family)
    ]
    return [np.asarray(u)[-1].tolist() for u in draws]


@pytest.mark.parametrize(("family", "method"), SETTINGS)
def test_streams_are_unchanged(family, method):
    expected = json.loads(GOLDEN.read_text())[f"{family} {method}"]
    np.testing.assert_allclose(last_rows(family, method), expected, rtol=1e-9)
    np.testing.assert_allclose(last_rows(family, method, "float32"), expected, rtol=1e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = [f'"{f} {m}": {json.dumps(last_rows(f, m))}' for f, m in SETTINGS]
    GOLDEN.write_text("{\n" + ",\n".join(lines) + "\n}\n")
