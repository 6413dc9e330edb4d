"""What `jax.distributed` is told under each launcher. Nothing here connects to anything."""

import os

import jax
import pytest

import jaxrare
from jaxrare.runtime import launchers

SRUN = {"SLURM_STEP_NODELIST": "n[1-2]", "SLURM_NTASKS": "8", "SLURM_PROCID": "7", "SLURM_LOCALID": "3"}
FOUR_A_NODE = SRUN | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}
ONE_A_NODE = SRUN | {"SLURM_STEP_TASKS_PER_NODE": "1(x8)", "SLURM_LOCALID": "0"}
MPIRUN = {f"OMPI_COMM_WORLD_{name}": x for name, x in {"SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}.items()}
MPIRUN["OMPI_MCA_orte_hnp_uri"] = "1531576320.0;tcp://10.0.0.1,10.0.0.2:34911"
EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


class CalledError(Exception):
    pass


@pytest.fixture
def told(monkeypatch):
    def initialize(*arguments, **keywords):
        raise CalledError(*arguments, keywords["coordinator_bind_address"])

    def join(environment, **arguments):
        monkeypatch.setattr(os, "environ", environment)
        with pytest.raises(CalledError) as called:
            jaxrare.join_processes(**arguments)
        return called.value.args

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    # Not this machine's own.
    monkeypatch.setattr(launchers, "_gpus_of_the_host", lambda: int(os.environ.get("SLURM_GPUS_ON_NODE", 0)))
    return join


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        (FOUR_A_NODE, [3]),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "6,7", "SLURM_TRES_PER_TASK": "cpu=2,gres/gpu=2"}, [0, 1]),
        (FOUR_A_NODE | EIGHT | {"SLURM_GPUS_PER_TASK": "2", "SLURM_GPU_BIND": "none"}, [6, 7]),
        (FOUR_A_NODE | EIGHT, [6, 7]),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0,1"}, [1]),
        (SRUN | EIGHT | {"SLURM_STEP_TASKS_PER_NODE": "2(x2),4", "SLURM_NODEID": "2"}, [6, 7]),
        (ONE_A_NODE | EIGHT, list(range(8))),
        (ONE_A_NODE, []),
        (FOUR_A_NODE | {"JAX_LOCAL_DEVICE_IDS": "1,2"}, None),
        (MPIRUN | EIGHT | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, [4, 5, 6, 7]),
    ],
)
def test_a_process_takes_its_own_gpus(told, environment, gpus):
    assert told(environment)[3] == gpus


@pytest.mark.parametrize(
    ("environment", "given", "address"),
    [
        ({"JAX_COORDINATOR_ADDRESS": "first:1"}, None, "first:1"),
        ({}, "10.1.2.3:7700", "10.1.2.3:7700"),
        (SRUN | {"SLURM_STEP_NODELIST": "r[2-3]n[08,11-12],m1", "SLURM_JOB_ID": "4097"}, None, "r2n08:61441"),
        (MPIRUN, None, f"10.0.0.1:{61440 + 1531576320 // 4096 % 4096}"),
    ],
)
def test_the_coordinator_listens_only_at_its_address(told, environment, given, address):
    first, *_, bound = told(dict(environment), coordinator=given, processes=2, process_id=0)
    assert first == bound == address


@pytest.mark.parametrize(
    ("environment", "fraction"),
    [
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0,1"}, "0.3750"),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0"}, "0.1875"),
        (FOUR_A_NODE | {"SLURM_GPUS_ON_NODE": "2"}, "0.3750"),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_ON_NODE": "4"}, None),
        (FOUR_A_NODE | {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, None),
        (FOUR_A_NODE | EIGHT, None),
    ],
)
def test_tasks_that_share_a_gpu_share_its_memory(told, environment, fraction):
    told(environment)
    assert environment.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == fraction
    assert environment.get("XLA_PYTHON_CLIENT_PREALLOCATE") == (fraction and "false")


@pytest.mark.parametrize(
    "environment", [{"PMI_SIZE": "4", "PMI_RANK": "0"}, {"WORLD_SIZE": "2", "RANK": "1"}, {"PMIX_RANK": "1"}]
)
def test_another_launcher_gets_a_warning(monkeypatch, environment, recwarn):
    monkeypatch.setattr(os, "environ", environment)
    assert jaxrare.join_processes(processes=1) == 0 and not recwarn
    with pytest.warns(UserWarning, match=f"{next(iter(environment))}=.*--coordinator"):
        assert jaxrare.join_processes() == 0
