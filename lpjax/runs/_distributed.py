"""`lpjax sample --distributed`: one process's place in a `jax.distributed` job."""

import argparse
import importlib.util
import ipaddress
import os
import re
import socket
import threading
from typing import Any, NamedTuple, NoReturn

import jax

from lpjax.cli._arguments import whole_number
from lpjax.cli._errors import CommandError, UsageError
from lpjax.cli._terminal import tell

_MAX_PROCESSES = 10**6
_DEFAULT_TIMEOUT, _MAX_TIMEOUT = 300, 86_400
# After a resume, one process can have nothing to do while another has days of work.
_WAIT_AT_EXIT_SECONDS = 14 * 86_400
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_ADDRESS = re.compile(r"([\w.-]+|\[[0-9a-f:.]+\]):(\d{1,5})", re.ASCII | re.IGNORECASE)
_OPTIONS = {
    "--coordinator": ("HOST:PORT", "where process 0 is reached"),
    "--num-processes": ("N", "the job's size"),
    "--process-id": ("I", "from 0 to N - 1"),
    "--coordinator-bind": ("HOST:PORT", "where process 0 listens"),
    "--join-timeout": ("SECONDS", f"the wait for all processes (default: {_DEFAULT_TIMEOUT})"),
}


class Share(NamedTuple):
    process: int = 0
    processes: int = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes")
    group.add_argument(
        "--distributed",
        action="store_true",
        help="share the parts out over a job; SLURM and Open MPI are detected",
    )
    for flag, (metavar, text) in _OPTIONS.items():
        group.add_argument(flag, metavar=metavar, help=text)


def _split(option: str, address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if match is None or not 0 < int(match[2]) < 2**16:
        raise UsageError(f"{option} must be HOST:PORT, with a port of 1 to 65535, not {address!r}")
    return match[1].strip("[]"), int(match[2])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _launcher() -> str:
    """JAX's name for it. Left to guess, JAX would also look for cloud services."""
    if "OMPI_MCA_orte_hnp_uri" in os.environ:
        return "ompi"
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        if importlib.util.find_spec("mpi4py") is None:
            raise UsageError("--distributed needs mpi4py under Open MPI 5: `pip install mpi4py`")
        return "mpi4py"
    if all(name in os.environ for name in _SLURM):
        return "slurm"
    raise UsageError(
        "--distributed found no srun or mpirun: give --coordinator, --num-processes and "
        "--process-id"
    )


def job_from_options(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`."""
    coordinator = options.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    bind = options.coordinator_bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    if coordinator is not None and _is_loopback(_split("--coordinator", coordinator)[0]):
        bind = bind or coordinator  # JAX would listen on every interface.
    if bind is not None:
        _split("--coordinator-bind", bind)
    job = {"coordinator_address": coordinator, "coordinator_bind_address": bind}
    if options.num_processes is None and options.process_id is None:
        return job | {"cluster_detection_method": _launcher()}
    count = whole_number("--num-processes", options.num_processes, 1, _MAX_PROCESSES)
    index = whole_number("--process-id", options.process_id, 0, count - 1)
    if coordinator is None:
        raise UsageError("--coordinator is required with --num-processes: HOST:PORT of process 0")
    explicit = {"num_processes": count, "process_id": index}
    return job | explicit | {"cluster_detection_method": "deactivate"}


def _require_free(address: str) -> None:
    """JAX crashes on an address that it cannot listen on."""
    host, port = _split("--coordinator-bind", address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise UsageError(f"cannot listen on {address}: {error.strerror or error}") from error


def _abandon(message: str) -> NoReturn:
    # A normal exit would wait in JAX's exit handler for a job that never formed.
    tell("error", " ".join(message.splitlines()))
    os._exit(CommandError.status)


def join(options: argparse.Namespace) -> Share:
    """Join the job, if there is one. It must come before any JAX computation."""
    if not options.distributed:
        for flag in _OPTIONS:
            if getattr(options, flag[2:].replace("-", "_")) is not None:
                raise UsageError(f"{flag} goes with --distributed")
        return Share()
    seconds = _DEFAULT_TIMEOUT
    if options.join_timeout is not None:
        seconds = whole_number("--join-timeout", options.join_timeout, 1, _MAX_TIMEOUT)
    job = job_from_options(options)
    if job.get("process_id") == 0 and job["coordinator_bind_address"]:
        _require_free(job["coordinator_bind_address"])
    # No array crosses processes, and the collectives would open a port of their own.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # The service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    failures: list[Exception] = []

    def connect() -> None:
        try:
            jax.distributed.initialize(
                **job,
                initialization_timeout=seconds + 60,
                shutdown_timeout_seconds=_WAIT_AT_EXIT_SECONDS,
            )
        except Exception as error:
            failures.append(error)

    # JAX's own timeout aborts the process, and its wait is deaf to Ctrl-C.
    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    thread.join(seconds)
    if thread.is_alive():
        place = job["coordinator_address"] or "the launcher's coordinator"
        _abandon(f"not every process joined {place} within {seconds} s (--join-timeout)")
    if failures:
        raise CommandError(f"cannot join the job: {failures[0]}") from failures[0]
    return Share(jax.process_index(), jax.process_count())
