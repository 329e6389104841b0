import os
import re
import tempfile
import zlib
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
os.environ["LPJAX_CACHE"] = "off"


def pytest_addoption(parser):
    parser.addoption("--slice", metavar="K/N", help="run only slice K mod N, of N equal slices")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers share what they compile."""
    if jax.config.jax_compilation_cache_dir is None:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        jax.config.update("jax_compilation_cache_dir", folder.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--slice"):
        index, count = map(int, config.getoption("--slice").split("/"))
        items[:] = [i for i in items if zlib.crc32(i.nodeid.encode()) % count == index % count]
    for item in items:
        usual = item.get_closest_marker("thorough_unless")
        if usual and not re.search(usual.args[0], item.callspec.id):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(autouse=True)
def _stay_below_the_limit_on_memory_maps():
    """Each compiled kernel holds a few, and Linux ends a process that passes about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Where large programs run on a few rows, optimising them is most of the time."""
    mark = request.node.get_closest_marker("compile_bound")
    jax.config.update("jax_disable_most_optimizations", bool(mark) and mark.args != (False,))
