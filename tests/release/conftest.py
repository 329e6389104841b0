import numpy as np
import pytest


@pytest.fixture(scope="module")
def released(request):
    """The rows that lie beside the module of tests."""
    with np.load(request.path.parent / "rows.npz") as rows:
        return dict(rows)
