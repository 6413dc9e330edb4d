"""What `jax.distributed` is told under each launcher. Nothing here connects to anything."""

import os

import jax
import pytest

import jaxrare

SRUN = {"SLURM_STEP_NODELIST": "n[1-2]", "SLURM_NTASKS": "8", "SLURM_PROCID": "7", "SLURM_LOCALID": "3"}
FOUR_A_NODE = SRUN | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}
ONE_A_NODE = SRUN | {"SLURM_STEP_TASKS_PER_NODE": "1(x8)", "SLURM_LOCALID": "0"}
MPIRUN = {f"OMPI_COMM_WORLD_{name}": x for name, x in {"SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}.items()}
EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


class CalledError(Exception):
    pass


@pytest.fixture
def told(monkeypatch):
    def initialize(*arguments, **keywords):
        raise CalledError(*arguments)

    def join(environment, **arguments):
        monkeypatch.setattr(os, "environ", environment)
        with pytest.raises(CalledError) as called:
            jaxrare.join_processes(**arguments)
        return called.value.args

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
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


def test_jaxs_variable_may_name_the_coordinator(told):
    assert told({"JAX_COORDINATOR_ADDRESS": "first:1"}, processes=2, process_id=1) == (None, 2, 1, None)


@pytest.mark.parametrize(
    "environment", [{"PMI_SIZE": "4", "PMI_RANK": "0"}, {"WORLD_SIZE": "2", "RANK": "1"}, {"PMIX_RANK": "1"}]
)
def test_another_launcher_gets_a_warning(monkeypatch, environment, recwarn):
    monkeypatch.setattr(os, "environ", environment)
    assert jaxrare.join_processes(processes=1) == 0 and not recwarn
    with pytest.warns(UserWarning, match=f"{next(iter(environment))}=.*--coordinator"):
        assert jaxrare.join_processes() == 0
