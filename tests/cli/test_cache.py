"""Compiled code that the command keeps between runs."""

import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

from lpjax._base import program_store
from lpjax._base.program_store import ProgramStore


def command(home, *arguments, **settings):
    """Its output, and how many draws and likelihoods it compiled."""
    own = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "LPJAX_CACHE"))}
    done = subprocess.run(
        [sys.executable, "-m", "lpjax", *map(str, arguments)],
        env=own | {"HOME": str(home), "XDG_CACHE_HOME": "", "JAX_LOG_COMPILES": "1"} | settings,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout, done.stderr.count("Compiling jit(_run") + done.stderr.count(
        "Compiling jit(_evaluation"
    )


@pytest.mark.quick
def test_a_table_of_a_similar_size_compiles_nothing(tmp_path):
    x = np.random.default_rng(0).normal(size=(400, 3)).cumsum(axis=1)[:, 1:]
    for rows in (400, 370):
        np.save(tmp_path / f"{rows}.npy", x[:rows])
    first, compiled = command(tmp_path, "fit", tmp_path / "400.npy", "--family", "gumbel")
    assert compiled > 0
    assert command(tmp_path, "fit", tmp_path / "400.npy", "--family", "gumbel") == (first, 0)
    other, compiled = command(tmp_path, "fit", tmp_path / "370.npy", "--family", "gumbel")
    assert compiled == 0 and other.startswith("370 rows")
    files = list(tmp_path.rglob("*.lpjax-program"))
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    assert stat.S_IMODE(files[0].parent.stat().st_mode) == 0o700


def test_it_can_be_turned_off_or_moved(tmp_path):
    draw = ("sample", "--family", "gumbel", "--p", 2, "--dim", 2, "-n", 3, "--seed", 1)
    rows = command(tmp_path, *draw, LPJAX_CACHE="off")[0]
    assert not list(tmp_path.iterdir())
    assert command(tmp_path, *draw, LPJAX_CACHE=str(tmp_path / "here"))[0] == rows
    assert command(tmp_path, *draw, LPJAX_CACHE=str(tmp_path / "here")) == (rows, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["here"]


def times(folder, factor, name=None):
    """What a new process gets for 2 times the factor, and whether it had to compile."""
    compiled = []

    def compile_it():
        compiled.append(True)
        return jax.jit(lambda x: factor * x).lower(np.float32(0)).compile()

    program = ProgramStore(folder).program(name or factor, compile_it)
    return program and (float(program(np.float32(2))), bool(compiled))


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped", "open to others"])
def test_a_file_that_cannot_be_trusted_is_replaced(harm, tmp_path):
    assert times(tmp_path, 3) == (6, True) and times(tmp_path, 3) == (6, False)
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    if harm == "swapped":
        times(tmp_path / "other", 5)
        path.write_bytes(next((tmp_path / "other").iterdir()).read_bytes())
    elif harm == "open to others":
        path.chmod(0o666)
    else:
        path.write_bytes(content[:100] if harm == "cut" else content[:99] + b"?" + content[100:])
    assert times(tmp_path, 3) == (6, True) and times(tmp_path, 3) == (6, False)


def test_a_folder_that_cannot_be_made_does_no_harm(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert times(tmp_path / "file" / "cache", 3) == (6, True)
    assert (tmp_path / "file").read_text() == "mine"


def test_the_oldest_programs_go_and_other_files_stay(tmp_path, monkeypatch):
    times(tmp_path, 3)
    (oldest,) = tmp_path.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(program_store, "MAX_BYTES", int(2.5 * oldest.stat().st_size))
    (tmp_path / "notes.txt").write_bytes(bytes(10**6))
    times(tmp_path, 5), times(tmp_path, 7)
    assert len(list(tmp_path.iterdir())) == 3 and not oldest.exists()
    assert times(tmp_path, 5) == (10, False) and (tmp_path / "notes.txt").exists()


def test_a_program_with_a_users_code_is_not_kept(tmp_path):
    assert times(tmp_path, 3, name=(command,)) is None and not list(tmp_path.iterdir())
