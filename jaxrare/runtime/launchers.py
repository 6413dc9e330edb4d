"""What a launcher's variables say of this process: its number, and which of its host's GPUs are its own."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxrare.runtime.errors import InputError

# The size and the rank under launchers that do not say where process 0 is: MPICH and Intel MPI, MVAPICH, torchrun,
# Flux, IBM's jsrun and Cray's PALS.
_OTHERS = {
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
    "WORLD_SIZE": "RANK",
    "FLUX_JOB_SIZE": "FLUX_TASK_RANK",
    "JSM_NAMESPACE_SIZE": "JSM_NAMESPACE_RANK",
    "PALS_WORLD_SIZE": "PALS_RANKID",
}
_RANKS_ALONE = ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_PORTS = 4096
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


class Launch(NamedTuple):
    """`local_size` counts the processes on this host. The `coordinator` is where the launcher put process 0."""

    size: int = 1
    rank: int = 0
    local_rank: int | None = None
    local_size: int | None = None
    coordinator: str | None = None


def launched() -> Launch:
    """Under Open MPI or srun."""
    found = os.environ
    try:
        if "OMPI_COMM_WORLD_SIZE" in found:
            size, rank, local = (int(found[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK", "LOCAL_RANK"))
            # Only Open MPI 4 and before say where it runs, as in 1531576320.0;tcp://10.0.0.1,10.0.0.2:34911.
            at = re.match(r"(\d+)\..*?tcp6?://(\[[^],]+|[^,:]+)", found.get("OMPI_MCA_orte_hnp_uri", ""))
            coordinator = at and _address(at[2] + "]" * at[2].startswith("["), int(at[1]) // _PORTS)
            return Launch(size, rank, local, int(found.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)) or None, coordinator)
        # A batch script has no step, and is one process however many tasks its job has.
        if "SLURM_STEP_NODELIST" in found:
            size = int(found.get("SLURM_STEP_NUM_TASKS") or found["SLURM_NTASKS"])
            # The first node of n[08-11],m2 is n08.
            first = re.sub(r"\[(\d+)[^]]*\]", r"\1", found["SLURM_STEP_NODELIST"]).partition(",")[0]
            coordinator = _address(first, int(found.get("SLURM_JOB_ID", 0)))
            return Launch(
                size, int(found["SLURM_PROCID"]), int(found["SLURM_LOCALID"]), _tasks_here(found), coordinator
            )
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The launcher's variables cannot be read ({error}). Give --processes 1 to run alone."
        ) from None
    return Launch()


def _address(host: str, job: int) -> str:
    """The port is the one that JAX itself would choose."""
    return f"{host}:{os.environ.get('JAX_COORDINATOR_PORT') or 2**16 - _PORTS + job % _PORTS}"


def _tasks_here(found: Mapping[str, str]) -> int | None:
    """SLURM lists the tasks of each node, and writes three nodes of two as 2(x3)."""
    listed = found.get("SLURM_STEP_TASKS_PER_NODE") or found.get("SLURM_TASKS_PER_NODE", "")
    runs = [(int(tasks), int(nodes or 1)) for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)]
    if len(runs) == 1:
        return runs[0][0]
    node = int(found.get("SLURM_NODEID", -1))
    for tasks, nodes in runs:
        if 0 <= node < nodes:
            return tasks
        node -= nodes
    return None


def other_launcher() -> str | None:
    """A variable which shows that some other launcher has started several processes."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0

    signs = [size for size, rank in _OTHERS.items() if number(size) > 1 and rank in os.environ]
    signs += [rank for rank in _RANKS_ALONE if number(rank) > 0]
    return f"{signs[0]}={number(signs[0])}" if signs else None


def own_gpus(launch: Launch) -> list[int] | None:
    """Their places among those that this process can see. None leaves it to JAX, and an empty list takes them all.

    JAX's own rule, the GPU of the local rank, is for processes that each see every GPU of the host.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS") or launch.local_rank is None:
        return None
    visible = _listed_gpus()
    if visible == 1 or launch.local_size == 1 or _launcher_binds_gpus():
        return list(range(visible))
    if not visible:
        return [launch.local_rank % (_gpus_of_the_host() or 2**20)]
    share = max(visible // (launch.local_size or visible), 1)
    first = launch.local_rank * share % visible
    return list(range(first, first + share))


def tasks_on_a_gpu(launch: Launch) -> int:
    """The most that there may be. A task that sees one GPU cannot always tell whether the others see the same."""
    if launch.local_rank is None or "SLURM_GPUS_PER_TASK" in os.environ or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return 1
    listed, whole = _listed_gpus(), _gpus_of_the_host()
    if _launcher_binds_gpus():
        return math.ceil((launch.local_size or 1) / whole) if whole else 1
    gpus = listed if listed > 1 else int(os.environ.get("SLURM_GPUS_ON_NODE") or 0) or listed or whole
    return math.ceil((launch.local_size or launch.local_rank + 1) / gpus) if gpus else 1


def _listed_gpus() -> int:
    listed = next((os.environ[name] for name in _VISIBLE if os.environ.get(name)), "")
    return len(listed.split(",")) if listed else 0


def _gpus_of_the_host() -> int:
    return int(os.environ.get("SLURM_GPUS_ON_NODE") or 0) or len(list(Path("/dev").glob("nvidia[0-9]*")))


def _launcher_binds_gpus() -> bool:
    """Whether SLURM shows each task only its own."""
    binding = os.environ.get("SLURM_GPU_BIND", "") + os.environ.get("SLURM_TRES_BIND", "")
    for_each_task = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    return "none" not in binding and (for_each_task or bool(re.search("per_task|single|map_gpu|mask_gpu", binding)))
