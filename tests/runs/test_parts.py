"""Runs in parts: their data, resuming them, and sharing them out over processes."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import lpjax
from lpjax import Model
from lpjax.cli import main
from lpjax.tables import _writers

GUMBEL = ["sample", "--family", "gumbel", "--p", "2", "--dim", "3", "-n", "1000"]
PARTS = [*GUMBEL, "--parts", "--part-rows", "300"]
PROGRAM = [sys.executable, "-m", "lpjax"]
JOB = ["--distributed", "--num-processes", "2"]


@pytest.fixture(autouse=True)
def clean_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "JAX_COORDINATOR")) or "_proxy" in name.lower():
            monkeypatch.delenv(name)


@pytest.fixture(params=["csv", "npy", "parquet"])
def out(request):
    if request.param == "parquet":
        pytest.importorskip("pyarrow")
    return Path(f"draws.{request.param}")


def read(path):
    if path.suffix == ".parquet":
        import pyarrow.parquet as pq

        return np.column_stack([column.to_numpy() for column in pq.read_table(path).columns])
    if path.suffix == ".npy":
        return np.load(path)
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def assert_same_as_one_file(folder, command=GUMBEL):
    assert main([*command, "-o", "one.npy"]) == 0
    files = sorted(Path(folder).glob("part-*"))
    np.testing.assert_array_equal(np.concatenate([read(f) for f in files]), np.load("one.npy"))
    assert set(os.listdir(folder)) == {f.name for f in files} | {"_manifest.json", "_SUCCESS"}


def stamps(folder, pattern="*"):
    return {f.name: (f.stat().st_ino, f.stat().st_mtime_ns) for f in Path(folder).glob(pattern)}


def assert_refused(capsys, command, cause):
    capsys.readouterr()
    assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def run_together(*jobs):
    running = [
        subprocess.Popen([*PROGRAM, *words], env=os.environ | env, stderr=subprocess.PIPE)
        for words, env in jobs
    ]
    try:
        errors = [process.communicate(timeout=120)[1].decode() for process in running]
    finally:
        for process in running:
            process.kill()
    return [process.returncode for process in running], errors


def test_parts_that_cut_across_chunks_equal_one_file(out, monkeypatch):
    monkeypatch.setattr("lpjax.runs._run.CHUNK_VALUES", 3 * 150)
    starts, sample = [], lpjax.GumbelCopula.sample

    def watched(self, key, shape, **options):
        starts.append((options["start"], shape))
        return sample(self, key, shape, **options)

    monkeypatch.setattr(lpjax.GumbelCopula, "sample", watched)
    assert main([*PARTS, "-o", f"{out}/"]) == 0
    assert_same_as_one_file(out)
    assert starts[:7] == starts[7:] == [(first, 143) for first in range(0, 1000, 143)]
    if out.suffix == ".parquet":
        np.testing.assert_array_equal(read(out), np.load("one.npy"))


@pytest.mark.parametrize("folder", ["plain", "run.2"])
def test_other_folders_get_csv(folder):
    os.mkdir("run.2")
    assert main([*GUMBEL, "--parts", "-o", folder]) == 0
    assert Path(folder, "part-000000.csv").exists()
    assert_same_as_one_file(folder)


def test_only_truncated_parts_are_written_again(out, capsys):
    assert main([*PARTS, "-o", str(out)]) == 0
    first, second, third, last = sorted(out.glob("part-*"))
    kept = stamps(out, first.name)
    os.truncate(second, second.stat().st_size - 1)
    os.truncate(third, third.read_bytes().rindex(b"\n", 0, -1) + 1)
    os.truncate(last, 0)
    assert main([*PARTS, "-o", str(out)]) == 0
    assert capsys.readouterr().err.count("is damaged") == 3
    assert stamps(out, first.name) == kept
    assert_same_as_one_file(out)


def test_a_full_disk_keeps_the_finished_parts(monkeypatch, capsys):
    room = iter([True, True, False])

    def write(stream, table):
        _writers.write_npy(stream, table)
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setitem(_writers.WRITERS, ".npy", write)
        assert main([*PARTS, "-o", "d.npy"]) == 1
    assert "part-000002.npy': No space left" in capsys.readouterr().err
    kept = stamps("d.npy")
    assert sorted(kept) == ["_manifest.json", "part-000000.npy", "part-000001.npy"]
    assert main([*PARTS, "-o", "d.npy"]) == 0
    assert kept.items() < stamps("d.npy").items()
    assert_same_as_one_file("d.npy")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--seed 1", "seed = 0, not 1"),
        ("-n 1001", "n = 1000, not 1001"),
        ("--p 3", "p = 2.0, not 3.0"),
        ("--dim 4", "dim = 3, not 4"),
        ("--family extremal", "family = 'gumbel'"),
        ("--dtype float32", "dtype = 'float64'"),
        ("--method paper", "method = 'auto'"),
        ("--part-rows 200", "part_rows = 300"),
    ],
)
def test_other_settings_are_refused(change, cause, capsys):
    assert main([*PARTS, "-o", "d"]) == 0
    before = stamps("d")
    assert_refused(capsys, [*PARTS, "-o", "d", *change.split()], cause)
    assert stamps("d") == before


@pytest.mark.parametrize("version", ["0.0.1", "0.1.1", "2.0.0rc1"])
def test_another_version_resumes_and_still_checks_the_settings(version, monkeypatch, capsys):
    command = [*PARTS, "-o", "d"]
    assert main(command) == 0
    os.unlink("d/part-000001.csv")
    monkeypatch.setattr(lpjax, "__version__", version)
    assert_refused(capsys, [*command, "--seed", "1"], "seed = 0, not 1")
    assert main(command) == 0
    assert_same_as_one_file("d")


def test_other_margins_are_refused(capsys):
    data = np.arange(30.0).reshape(10, 3)
    command = ["sample", "--model", "m.json", "-n", "1000"]
    in_parts = [*command, "--parts", "--part-rows", "300", "-o", "d"]
    Model.from_data(lpjax.GumbelCopula(2.0, 3), data, list("abc")).save("m.json")
    assert main(in_parts) == 0
    assert_same_as_one_file("d", command)
    assert_refused(capsys, [*in_parts, "--unit"], "margins_sha256")
    Model.from_data(lpjax.GumbelCopula(2.0, 3), data + 1, list("abc")).save("m.json")
    assert_refused(capsys, in_parts, "margins_sha256")


def test_foreign_files_and_manifests_are_refused(capsys):
    command = [*PARTS, "-o", "d"]
    assert main(command) == 0
    Path("d/notes.txt").write_text("mine")
    assert_refused(capsys, command, "'notes.txt'")
    assert_refused(capsys, [*PARTS, "-o", "d/notes.txt/x"], "cannot write")
    os.rename("d/notes.txt", "notes")
    assert_refused(capsys, [*PARTS, "-o", "notes"], "--parts needs a folder")
    manifest = Path("d/_manifest.json")
    settings = json.loads(manifest.read_text())
    for name in ("format_version", "a_setting_of_a_later_release"):
        manifest.write_text(json.dumps(settings | {name: 99}))
        assert_refused(capsys, command, f"{name} = 99")
    manifest.write_text("{")
    assert_refused(capsys, command, "is damaged")
    manifest.unlink()
    assert_refused(capsys, command, "but no _manifest.json")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--parts", "needs -o"),
        ("--part-rows 5", "goes with --parts"),
        ("--parts -o d.txt", "-o must end in"),
        ("--parts -o d --plot p.png", "--plot"),
        ("--parts -o d --part-rows 0", "--part-rows must be"),
        ("--parts -o d --part-rows 1 -n 1e7", "--part-rows must be at least 10"),
        ("--process-id 0", "goes with --distributed"),
        ("--distributed -o d", "--distributed found no srun or mpirun: give --coordinator, --num-"),
        ("--distributed -o d --coordinator 127.0.0.1", "--coordinator must be HOST:PORT"),
        ("--distributed -o d --num-processes 2 --process-id 2", "from 0 to 1"),
        ("--distributed -o d --num-processes 2 --process-id 1", "--coordinator is required"),
    ],
)
def test_bad_options_leave_nothing(words, cause, capsys):
    assert_refused(capsys, [*GUMBEL, *words.split()], cause)
    assert os.listdir() == []


@pytest.mark.parametrize("address", ["127.0.0.1:7000", "localhost:7000", "[::1]:7000"])
def test_a_loopback_coordinator_listens_on_loopback(address, monkeypatch, capsys):
    job = {}

    def refuse(**arguments):
        job.update(arguments)
        raise RuntimeError("not today")

    monkeypatch.setattr(jax.distributed, "initialize", refuse)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    assert main([*GUMBEL, *JOB, "--process-id", "1", "--coordinator", address, "-o", "d"]) == 1
    assert capsys.readouterr().err == "lpjax: error: cannot join the job: not today\n"
    assert job["coordinator_bind_address"] == address


def test_a_port_in_use_is_refused(capsys):
    with socket.create_server(("127.0.0.1", 0)) as server:
        place = ["--coordinator", f"127.0.0.1:{server.getsockname()[1]}", "--process-id", "0"]
        assert_refused(capsys, [*GUMBEL, *JOB, *place, "-o", "d"], "cannot listen")


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_two_processes_finish_a_killed_run():
    command = [*GUMBEL, "--parts", "--part-rows", "50", "-o", "d.npy"]
    # The third part stalls while it is open, so the kill always lands inside it.
    stalling = """
import sys, time
from lpjax.cli import main
from lpjax.tables import _writers
pauses = iter([0, 0, 600])
def write(stream, table):
    _writers.write_npy(stream, table)
    time.sleep(next(pauses))
_writers.WRITERS[".npy"] = write
main(sys.argv[1:])
"""
    with subprocess.Popen([sys.executable, "-c", stalling, *command]) as process:
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            if list(Path().glob("d.npy/.lpjax-part-000002*")):
                break
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    kept = stamps("d.npy", "part-*")
    assert len(kept) == 2
    assert len(stamps("d.npy", ".lpjax-*")) == 1

    command += [*JOB, "--coordinator", free_address(), "--process-id"]
    statuses, errors = run_together(([*command, "0"], {}), ([*command, "1"], {}))
    assert statuses == [0, 0], errors
    assert all("keeping 1 of 10 parts" in error for error in errors)
    assert kept.items() < stamps("d.npy").items()
    assert_same_as_one_file("d.npy")


def test_slurm_tasks_start_a_folder_together():
    address = free_address()
    step = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "JAX_COORDINATOR_PORT": address.partition(":")[2],
    }
    command = [*PARTS, "--distributed", "--coordinator-bind", address, "-o", "d"]
    tasks = [(command, step | {"SLURM_PROCID": i, "SLURM_LOCALID": i}) for i in "01"]
    statuses, errors = run_together(*tasks)
    assert statuses == [0, 0], errors
    assert_same_as_one_file("d")


def test_a_missing_process_times_out_in_one_line():
    place = ["--coordinator", free_address(), "--process-id", "0", "--join-timeout", "1"]
    statuses, (error,) = run_together(([*GUMBEL, *JOB, *place, "-o", "d"], {}))
    assert statuses == [1]
    (line,) = error.splitlines()
    assert "within 1 s (--join-timeout)" in line
    assert os.listdir() == []
