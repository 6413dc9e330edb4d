"""Joining processes, on one host or many, through `jax.distributed`."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrare.hardware.devices import ask_for_all_cores
from jaxrare.runtime import peers
from jaxrare.runtime.errors import InputError, PeerError, shown, whole_number
from jaxrare.runtime.launchers import Launch, launched, other_launcher, own_gpus, tasks_on_a_gpu

# In seconds: to wait for every process to start, and to give up on a silent one.
JOINING, HEARTBEAT = 300, 20
_FIRST_BYTES = 1024


def join_processes(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> int:
    """Let `estimate` and `study` share their work among processes, and return this one's number.

    Every process calls this before any JAX computation, and then makes the same calls with the same arguments.
    `coordinator` is the HOST:PORT at which process 0 listens. Under srun or mpirun nothing need be given. Without
    them or any argument, or with `processes=1`, it stays alone, unless `jax.distributed` is initialised already.
    """
    if not jax.distributed.is_initialized():
        ask_for_all_cores()
        if processes == 1 and not process_id:
            return 0
        launch, is_asked = launched(), any(value is not None for value in (coordinator, processes, process_id))
        if launch.size == 1 and not is_asked:
            _warn_of_lone_runs()
            return 0
        coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS") or launch.coordinator
        if launch.size == 1 and None in (coordinator, processes, process_id):
            raise InputError("Outside srun and mpirun, give all of --coordinator, --processes and --process-id.")
        size = whole_number("processes", launch.size if processes is None else processes, 1, 2**20)
        rank = whole_number("process_id", launch.rank if process_id is None else process_id, 0, size - 1)
        _connect(coordinator, launch._replace(size=size, rank=rank))
    with _logs_to_standard_error():
        peers.joined = peers.Peers(jax.process_index(), jax.process_count(), _Exchange())
        peers.joined.exchange(b"")
    return peers.joined.rank


def _warn_of_lone_runs() -> None:
    if sign := other_launcher():
        warnings.warn(
            f"A launcher that jaxrare does not know has started several processes ({sign}), and each would do all the "
            "work alone. To join them, give --coordinator, --processes and --process-id. If they are meant to stay "
            "apart, give --processes 1.",
            stacklevel=3,
        )


def _connect(coordinator: str | None, launch: Launch) -> None:
    if coordinator is None:
        raise InputError("The launcher does not say where process 0 is. Give --coordinator HOST:PORT.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"The coordinator is HOST:PORT, not {shown(coordinator)}.")
    if launch.local_rank is None and host in ("localhost", "127.0.0.1", "[::1]"):
        launch = launch._replace(local_rank=launch.rank, local_size=launch.size)
    if (tasks := tasks_on_a_gpu(launch)) > 1:
        # By default each process takes three quarters of the card at once.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        if "XLA_CLIENT_MEM_FRACTION" not in os.environ:
            os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{0.75 / tasks:.4f}")
    # It would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            launch.size,
            launch.rank,
            own_gpus(launch),
            cluster_detection_method="deactivate",
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator),
            initialization_timeout=JOINING,
            heartbeat_timeout_seconds=HEARTBEAT,
        )
    except ValueError as error:
        raise InputError(f"The processes cannot be joined ({error}) Give --coordinator HOST:PORT.") from None


@contextmanager
def _logs_to_standard_error() -> Iterator[None]:
    """The CPU's transport reports its connections on standard output, below Python."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


class _Exchange:
    """An all-gather over the first device of each process."""

    def __init__(self) -> None:
        mesh = Mesh(np.array([jax.local_devices(rank)[0] for rank in range(jax.process_count())]), ("hosts",))
        self._split = NamedSharding(mesh, PartitionSpec("hosts"))
        self._share = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def __call__(self, mine: bytes) -> list[bytes]:
        framed = len(mine).to_bytes(8, "little") + mine
        rows = self._rows(framed, _FIRST_BYTES)
        ends = [8 + int.from_bytes(row[:8], "little") for row in rows]
        if max(ends) > _FIRST_BYTES:
            # Few distinct sizes, because each one is compiled.
            rows = self._rows(framed, 2 ** max(ends).bit_length())
        return [row[8:end] for row, end in zip(rows, ends, strict=True)]

    def _rows(self, mine: bytes, width: int) -> list[bytes]:
        row = jax.device_put(np.frombuffer(mine[:width].ljust(width), np.uint8)[None], jax.local_devices()[0])
        rows = jax.make_array_from_single_device_arrays((jax.process_count(), width), self._split, [row])
        try:
            return [row.tobytes() for row in np.asarray(self._share(rows).addressable_data(0))]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise PeerError(
                f"Another process was lost, so process {jax.process_index()} stops. See the others' messages."
            ) from error
