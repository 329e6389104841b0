"""The public tables, which lpjax does not ship."""

import os
from pathlib import Path

import pytest


def real_file(name):
    if "LPJAX_TEST_DATA" not in os.environ:
        pytest.skip("LPJAX_TEST_DATA is not set")
    return Path(os.environ["LPJAX_TEST_DATA"], name)
