"""What `lpjax sample` does to the file system, also when it is cut short."""

import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import lpjax
from lpjax import plots
from lpjax.cli import main

resource = pytest.importorskip("resource", reason="needs a POSIX system")

GUMBEL = ["sample", "--family", "gumbel", "--p", "2", "--dim", "3", "-n", "50"]
PROGRAM = [sys.executable, "-m", "lpjax", *GUMBEL]


@pytest.fixture(autouse=True)
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = Path("u.csv")
    path.write_text("old")
    return path


def assert_untouched(old):
    assert os.listdir() == [old.name]
    assert old.read_text() == "old"


def test_a_link_and_the_mode_of_its_target_survive(old):
    old.chmod(0o640)
    Path("link.csv").symlink_to(old)
    assert main([*GUMBEL, "-o", "link.csv"]) == 0
    assert Path("link.csv").is_symlink()
    assert len(old.read_text().splitlines()) == 51
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


def test_a_new_file_gets_the_usual_mode(old):
    assert main([*GUMBEL, "-o", "new.csv"]) == 0
    assert os.stat("new.csv").st_mode == old.stat().st_mode


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write to any file")
def test_a_read_only_file_is_refused(old, capsys):
    old.chmod(0o444)
    assert main([*GUMBEL, "-o", "u.csv"]) == 2
    assert "Permission denied" in capsys.readouterr().err
    assert_untouched(old)


def test_a_folder_is_refused(capsys):
    os.mkdir("folder.csv")
    assert main([*GUMBEL, "-o", "folder.csv"]) == 2
    assert "Is a directory" in capsys.readouterr().err


@pytest.mark.parametrize("ending", [".csv", ".npy", ".parquet"])
def test_a_fifo_is_written_in_place(ending):
    if ending == ".parquet":
        pytest.importorskip("pyarrow")
    os.mkfifo(f"pipe{ending}")
    with open(os.open(f"pipe{ending}", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        for name in ("pipe", "file"):
            assert main([*GUMBEL, "-o", name + ending]) == 0
        assert reader.read() == Path(f"file{ending}").read_bytes()
    assert Path(f"pipe{ending}").is_fifo()


def test_the_file_behind_standard_output_is_not_replaced(old, monkeypatch):
    with old.open("a") as appended:
        monkeypatch.setattr(sys, "stdout", appended)
        assert main([*GUMBEL, "-o", f"/dev/fd/{appended.fileno()}"]) == 0
    assert old.read_text().startswith("oldu1,u2,u3\n")


@pytest.mark.parametrize("name", ["u.csv", "u.npy", "u.parquet"])
def test_running_out_of_room_leaves_nothing(old, capsys, name):
    if name == "u.parquet":
        pytest.importorskip("pyarrow.parquet")
    # Compiled first, or the limit would cut an entry of the suite's own cache short.
    assert main([*GUMBEL, "-n", "1000"]) == 0
    capsys.readouterr()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        status = main([*GUMBEL, "-n", "1000", "-o", name])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert capsys.readouterr().err == f"lpjax: error: cannot write {name!r}: File too large\n"
    assert_untouched(old)


def capped(*_, **__):
    raise RuntimeError("a row needed more points than the cap")


def not_finite(*_, **__):
    return np.full((50, 3), np.nan)


@pytest.mark.parametrize(("sample", "said"), [(capped, "the cap"), (not_finite, "not finite")])
def test_a_failed_draw_leaves_nothing(old, capsys, monkeypatch, sample, said):
    monkeypatch.setattr(lpjax.Copula, "sample", sample)
    assert main([*GUMBEL, "-o", "u.csv"]) == 1
    assert said in capsys.readouterr().err
    assert_untouched(old)


def test_ctrl_c_during_the_plot_leaves_neither_file(old, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(plots, "render", lambda *_: signal.raise_signal(signal.SIGINT))
    # A background job starts with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main([*GUMBEL, "-o", "u.csv", "--plot", "u.png"]) == 130
    finally:
        restored = signal.signal(signal.SIGINT, previous)
    assert restored is signal.default_int_handler
    assert_untouched(old)


def test_a_signal_during_garbage_collection_is_not_lost(old, capsys, monkeypatch):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def slow(*_, **__):
        Garbage()
        for _ in range(1000):
            time.sleep(0.01)
        return np.full((50, 3), 0.5)

    monkeypatch.setattr(lpjax.Copula, "sample", slow)
    assert main([*GUMBEL, "-o", "u.csv"]) == 143
    assert capsys.readouterr().err == ""
    assert_untouched(old)


def test_sigterm_leaves_nothing(old):
    command = [*PROGRAM, "-n", "1e8", "-o", "u.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not any(p.stat().st_size for p in Path().glob(".*.tmp")):
            time.sleep(0.02)
        process.terminate()
        assert process.communicate()[1] == b""
    assert process.returncode == -signal.SIGTERM
    assert_untouched(old)


def test_a_closed_pipe_ends_an_endless_run_quietly():
    command = [*PROGRAM, "-n", "1e15", "--seed", str(2**62 + 1)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        header, first = process.stdout.readline(), process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
    assert header == b"u1,u2,u3\n"
    # A fresh process starts without 64-bit mode, in which the seed would lose its high half.
    expected = lpjax.GumbelCopula(2.0, 3).sample(jax.random.key(2**62 + 1), 50)[0]
    np.testing.assert_allclose([float(text) for text in first.split(b",")], expected, rtol=1e-13)
