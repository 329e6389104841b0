"""One process's place in a `jax.distributed` job."""

import importlib.util
import ipaddress
import os
import re
import socket
import threading
from typing import Any, NamedTuple

import jax

from lpjax._base.checks import as_count
from lpjax._base.messages import argument

MAX_PROCESSES = 10**6
DEFAULT_TIMEOUT, MAX_TIMEOUT = 300, 86_400
# After a resume, one process can have nothing to do while another has days of work.
_WAIT_AT_EXIT_SECONDS = 14 * 86_400
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_ADDRESS = re.compile(r"([\w.-]+|\[[0-9a-f:.]+\]):(\d{1,5})", re.ASCII | re.IGNORECASE)


class Share(NamedTuple):
    """Process I of N writes the parts I, I + N and so on.

    The processes need only a common folder, so a job array can make its shares without `join`.
    """

    process: int = 0
    processes: int = 1


def _split(name: str, address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None or not 0 < int(match[2]) < 2**16:
        form = "HOST:PORT, with a port of 1 to 65535"
        raise ValueError(f"{argument(name)} must be {form}, not {address!r}")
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
            raise ImportError(
                f"{argument('join')} needs mpi4py under Open MPI 5: `pip install mpi4py`"
            )
        return "mpi4py"
    if all(name in os.environ for name in _SLURM):
        return "slurm"
    raise ValueError(
        f"{argument('join')} found no srun or mpirun: give {argument('coordinator')}, "
        f"{argument('num_processes')} and {argument('process_id')}"
    )


def _job_arguments(
    coordinator: str | None, num_processes: int | None, process_id: int | None, bind: str | None
) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`."""
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    bind = bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    if coordinator is not None and _is_loopback(_split("coordinator", coordinator)[0]):
        bind = bind or coordinator  # JAX would listen on every interface.
    if bind is not None:
        _split("coordinator_bind", bind)
    job = {"coordinator_address": coordinator, "coordinator_bind_address": bind}
    if num_processes is None and process_id is None:
        return job | {"cluster_detection_method": _launcher()}
    count = as_count("num_processes", num_processes, 1, MAX_PROCESSES)
    index = as_count("process_id", process_id, 0, count - 1)
    if coordinator is None:
        raise ValueError(
            f"{argument('coordinator')} is required with {argument('num_processes')}: "
            f"HOST:PORT of process 0"
        )
    explicit = {"num_processes": count, "process_id": index}
    return job | explicit | {"cluster_detection_method": "deactivate"}


def _require_free(address: str) -> None:
    """JAX crashes on an address that it cannot listen on."""
    host, port = _split("coordinator_bind", address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {error.strerror or error}") from error


def join(
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    *,
    coordinator_bind: str | None = None,
    timeout: int = DEFAULT_TIMEOUT,
) -> Share:
    """Join a `jax.distributed` job, and return this process's share for `write_parts`.

    Call it before any JAX computation, and so before building a copula. Under `srun` or Open
    MPI's `mpirun` it needs no arguments. It turns off JAX's CPU collectives and preemption
    service, and makes the processes wait for each other at exit. If one is killed, JAX aborts the
    others within about 100 s, and the same call of `write_parts` resumes the run.

    The coordinator has no authentication by default, so keep it on a trusted network. Open MPI 5
    needs `mpi4py`.

    Args:
        coordinator: HOST:PORT at which process 0 is reached; by default
            `JAX_COORDINATOR_ADDRESS`, or the launcher's.
        num_processes: The job's size; by default the launcher's.
        process_id: This process, from 0; by default the launcher's.
        coordinator_bind: HOST:PORT at which process 0 listens; by default
            `JAX_COORDINATOR_BIND_ADDRESS`, or a loopback `coordinator`, or every interface.
        timeout: The seconds to wait for all processes, from 1 to 86,400.

    Raises:
        TimeoutError: Not every process joined. JAX cannot take the attempt back and aborts the
            process a minute later, so end it with `os._exit`.
        OSError: Process 0 cannot listen on its address.
        RuntimeError: JAX refused, as it does after a computation.

    Examples:
        >>> from lpjax import runs
        >>> runs.join("127.0.0.1:7000", num_processes=2, process_id=1)  # doctest: +SKIP
        Share(process=1, processes=2)
        >>> runs.join("127.0.0.1:7000", num_processes=2, process_id=2)
        Traceback (most recent call last):
        ValueError: process_id = 2 must be an integer from 0 to 1
    """
    seconds = as_count("timeout", timeout, 1, MAX_TIMEOUT)
    job = _job_arguments(coordinator, num_processes, process_id, coordinator_bind)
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
        raise TimeoutError(f"not every process joined {place} within {seconds} s")
    if failures:
        raise RuntimeError(f"cannot join the job: {failures[0]}") from failures[0]
    return Share(jax.process_index(), jax.process_count())
