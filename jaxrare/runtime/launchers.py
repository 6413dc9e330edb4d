"""What a launcher's variables say of this process: its number, and which of its host's GPUs are its own."""

import os
import re
from collections.abc import Mapping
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
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


class Launch(NamedTuple):
    """`detection` is JAX's name for the way to find the coordinator. `local_size` counts the processes on this host."""

    size: int = 1
    rank: int = 0
    local_rank: int | None = None
    detection: str = "deactivate"
    local_size: int | None = None


def launched() -> Launch:
    """Under Open MPI or srun."""
    found = os.environ
    try:
        if "OMPI_COMM_WORLD_SIZE" in found:
            size, rank, local = (int(found[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK", "LOCAL_RANK"))
            # JAX can find the coordinator only under Open MPI 4 and before.
            detection = "ompi" if "OMPI_MCA_orte_hnp_uri" in found else "deactivate"
            return Launch(size, rank, local, detection, int(found.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)) or None)
        # A batch script has no step, and is one process however many tasks its job has.
        if "SLURM_STEP_NODELIST" in found:
            size = int(found.get("SLURM_STEP_NUM_TASKS") or found["SLURM_NTASKS"])
            return Launch(size, int(found["SLURM_PROCID"]), int(found["SLURM_LOCALID"]), "slurm", _tasks_here(found))
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The launcher's variables cannot be read ({error}). Give --processes 1 to run alone."
        ) from None
    return Launch()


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
    listed = next((os.environ[name] for name in _VISIBLE if os.environ.get(name)), "")
    visible = len(listed.split(",")) if listed else 0
    if visible == 1 or launch.local_size == 1 or _launcher_binds_gpus():
        return list(range(visible))
    if not visible:
        return [launch.local_rank]
    share = max(visible // (launch.local_size or visible), 1)
    first = launch.local_rank * share % visible
    return list(range(first, first + share))


def _launcher_binds_gpus() -> bool:
    """Whether SLURM shows each task only its own."""
    binding = os.environ.get("SLURM_GPU_BIND", "") + os.environ.get("SLURM_TRES_BIND", "")
    for_each_task = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    return "none" not in binding and (for_each_task or bool(re.search("per_task|single|map_gpu|mask_gpu", binding)))
