"""Compiled code that the command keeps between runs."""

import functools
import os
import re
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

from lpjax._backend import program_store
from lpjax._backend.program_store import ProgramStore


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
    return done.stdout, len(re.findall(r"Compiling jit\((_compiled|_evaluation)", done.stderr))


@pytest.mark.quick
@pytest.mark.slow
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


@pytest.mark.slow
def test_it_can_be_turned_off_or_moved(tmp_path):
    draw = ("sample", "--family", "gumbel", "--p", 2, "--dim", 2, "-n", 3, "--seed", 1)
    rows, compiled = command(tmp_path, *draw, LPJAX_CACHE="off")
    assert compiled > 0 and not list(tmp_path.iterdir())
    assert command(tmp_path, *draw, LPJAX_CACHE=str(tmp_path / "here")) == (rows, compiled)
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


def opened_files(monkeypatch):
    """The names that are opened from here on."""
    names, real = [], os.open

    def recording(path, *arguments, **options):
        names.append(os.path.basename(path))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", recording)
    return names


def displace(path, by):
    """Put a FIFO or a link in a good program's place."""
    moved = path.rename(path.with_name("moved"))
    os.mkfifo(path, 0o600) if by == "FIFO" else path.symlink_to(moved)


@pytest.mark.parametrize("by", ["link", "FIFO"])
def test_anything_but_a_regular_file_is_replaced_unopened(by, tmp_path, monkeypatch):
    times(tmp_path, 3)
    (path,) = tmp_path.iterdir()
    displace(path, by)
    opened = opened_files(monkeypatch)
    assert times(tmp_path, 3) == (6, True) and path.name not in opened
    assert times(tmp_path, 3) == (6, False) and path.name in opened


@pytest.mark.parametrize("by", ["link", "FIFO"])
def test_a_file_that_changes_after_its_check_is_not_read(by, tmp_path, monkeypatch):
    times(tmp_path, 3)
    (path,), real = tmp_path.iterdir(), os.open

    def late(name, *arguments, **options):
        if name == path.name:
            displace(path, by)
        return real(name, *arguments, **options)

    monkeypatch.setattr(os, "open", late)
    assert times(tmp_path, 3) == (6, True) and (tmp_path / "moved").exists()


@pytest.mark.parametrize("doubt", [0o777, 0o1777, 0o770, "link", "another's", "no owners"])
def test_a_folder_that_may_not_be_private_is_neither_read_nor_written(doubt, tmp_path, monkeypatch):
    folder = tmp_path / "programs"
    times(folder, 3)
    folder.chmod(0o755)
    assert times(folder, 3) == (6, False)
    if doubt == "link":
        folder.symlink_to(folder.rename(tmp_path / "moved"))
    elif doubt == "another's":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif doubt == "no owners":
        monkeypatch.delattr(os, "getuid")
    else:
        folder.chmod(doubt)
    assert times(folder, 3) == (6, True) and times(folder, 5) == (10, True)
    assert len(list(folder.iterdir())) == 1


def test_a_failed_write_leaves_no_draft(tmp_path):
    times(tmp_path, 3)
    (path,) = tmp_path.iterdir()
    path.unlink(), path.mkdir()
    assert times(tmp_path, 3) == (6, True) and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("change", ["affinity", "NPROC", "PJRT_NPROC"])
def test_another_number_of_cores_gets_its_own_program(change, tmp_path, monkeypatch):
    def as_a_new_process():
        monkeypatch.setattr(program_store, "_circumstances", functools.cache(circumstances))
        return times(tmp_path, 3)

    circumstances = program_store._circumstances.__wrapped__
    assert as_a_new_process() == (6, True) and as_a_new_process() == (6, False)
    if change == "affinity":
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(1001), raising=False)
    else:
        monkeypatch.setenv(change, "1001")
    assert as_a_new_process() == (6, True)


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
