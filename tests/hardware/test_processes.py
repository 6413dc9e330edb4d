"""The command as real processes. Those that join do so over loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from support import EXAMPLES, approx, slow

import jaxrare
from jaxrare.hardware import hosts
from jaxrare.runtime import launchers

STUDY = "study mm1b --const b=6 --sweep eps=0.2,0.05 --option paths=2000 --seed 1 --batch-size 4 --json"
ESTIMATE = "estimate mm1b --method uniform --const eps=0.4 --json"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def start(cpu_only):
    def started(command, **environment):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"} | environment
        processes.append(
            subprocess.Popen([sys.executable, "-m", "jaxrare", *command.split()], env=environment, **pipes)
        )
        return processes[-1]

    processes = []
    yield started
    for process in processes:
        process.kill()
        process.communicate()


def pair(start, *commands):
    flags = f"--coordinator 127.0.0.1:{free_port()} --processes 2 --process-id"
    return [start(f"{commands[rank % len(commands)]} {flags} {rank}") for rank in range(2)]


def ended(processes):
    return [(*process.communicate(timeout=200), process.returncode) for process in processes]


def wait_for(condition, process):
    limit = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < limit
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_under_slurm_give_the_study_of_one(start, tmp_path):
    port = free_port()
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    slurm |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    command = f"{STUDY} --replications 10 --out {tmp_path}"
    first, second = ended([start(command, SLURM_PROCID=rank, SLURM_LOCALID=rank, **slurm) for rank in "01"])
    assert (first[2], second[2], second[0]) == (0, 0, ""), first[1] + second[1]
    assert json.loads(first[0])["device"]["processes"] == 2 and "100%" in first[1] and "%" not in second[1]
    alone = jaxrare.study(
        "mm1b", const={"b": 6}, sweep={"eps": [0.2, 0.05]}, replications=10, options={"paths": 2000}, key=1
    )
    for name in ("estimate", "rel_error_per_path", "effective_sample_size_by_iteration"):
        np.testing.assert_allclose(jaxrare.Study.load(tmp_path).arrays[name], alone.arrays[name], rtol=1e-9)


@pytest.mark.slow
def test_two_processes_give_the_estimate_of_one(start):
    first, second = ended(pair(start, f"{ESTIMATE} --rel-error 0.05 --time-limit 150"))
    alone = jaxrare.estimate("mm1b", const={"eps": 0.4}, method="uniform", rel_error=0.05, key=0)
    shared = json.loads(first[0])
    assert (shared["paths"], shared["estimate"], second[0]) == (alone.paths, approx(alone.estimate), "")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_give_the_splitting_of_one(start):
    model, question = EXAMPLES / "mm1b.pm", 'P=?[F"full"]'
    command = f"estimate {model} --const b=8,eps=0.2 --property {question} --method splitting --rel-error 0.1 --json"
    alone = jaxrare.estimate(model, question, const={"b": 8, "eps": 0.2}, method="splitting", rel_error=0.1, key=0)
    assert json.loads(ended(pair(start, command))[0][0])["estimate"] == approx(alone.estimate)


@pytest.mark.slow
def test_processes_with_different_models_refuse_to_pool_their_paths(start):
    for output, errors, status in ended(pair(start, ESTIMATE, ESTIMATE.replace("0.4", "0.3"))):
        assert (output, status) == ("", 2) and "not doing the same work" in errors


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("victim", [1, slow(0)])
def test_a_lost_process_ends_the_other(start, tmp_path, victim):
    processes = pair(start, f"{STUDY} --replications 1e5 --out {tmp_path}")
    wait_for(lambda: list(tmp_path.rglob("*.npz")), processes[0])
    processes[victim].kill()
    errors = processes[1 - victim].communicate(timeout=3 * hosts.HEARTBEAT)[1]
    assert processes[1 - victim].returncode and "Traceback" not in errors
    assert "Another process was lost" in errors or "another task died" in errors


@pytest.mark.slow
def test_sigterm_saves_a_study(start, tmp_path):
    process = start(f"{STUDY} --replications 1e5 --out {tmp_path}")
    wait_for(lambda: list(tmp_path.rglob("*.npz")), process)
    process.terminate()
    ((output, errors, status),) = ended([process])
    assert (output, status) == ("", 128 + signal.SIGTERM) and "of 200,000 runs are saved" in errors


@pytest.mark.parametrize(
    ("environment", "flags", "message"),
    [
        ({}, {"processes": 2}, "give all of"),
        ({}, {"coordinator": "127.0.0.1", "processes": 2, "process_id": 0}, "HOST:PORT"),
        ({}, {"coordinator": "127.0.0.1:1", "processes": 2, "process_id": 2}, "from 0 to 1"),
        ({"OMPI_COMM_WORLD_SIZE": "two"}, {}, "cannot be read"),
    ],
)
def test_bad_ways_to_join(monkeypatch, environment, flags, message):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(jaxrare.InputError, match=message):
        jaxrare.join_processes(**flags)


def test_launchers_are_recognised(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    assert jaxrare.join_processes() == 0 and launchers.launched().size == 1
    for name, value in {"SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", value)
    assert launchers.launched()[:3] == (4, 3, 1) and jaxrare.join_processes(processes=1) == 0


@pytest.mark.slow
def test_the_cache_is_filled_unless_it_is_switched_off(start, tmp_path):
    environments = [{"XDG_CACHE_HOME": str(tmp_path / name), "JAX_COMPILATION_CACHE_DIR": ""} for name in ("on", "off")]
    first, second = ended(
        [
            start(f"estimate mm1b --paths 1e4 --json {x}", **each)
            for x, each in zip(("", "--no-cache"), environments, strict=True)
        ]
    )
    assert json.loads(first[0])["estimate"] == json.loads(second[0])["estimate"]
    assert list(tmp_path.glob("on/jaxrare/*/*")) and not (tmp_path / "off").exists()


OWN = """
import jax, numpy as np, jaxrare

class Within:
    name = "within"

    def prepare(self, task, key):
        eps = task.model.below
        assert jaxrare.estimate(task.model, method="crude", paths=100, key=key).paths == 100
        return jaxrare.Draws(lambda keys: np.log(eps) - eps * jax.vmap(jax.random.uniform)(keys))
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_users_method_is_shared(start, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    method, own = f"{tmp_path}/own.py:Within", {"key": 0, "paths": 4500}
    flags = f"exponential --method {method} --paths 4500 --json"
    first, _ = ended(pair(start, f"estimate {flags}"))
    assert json.loads(first[0])["estimate"] == approx(jaxrare.estimate("exponential", method=method, **own).estimate)
    ended(pair(start, f"study {flags} --sweep eps=0.1 --replications 3 --batch-size 1 --out {tmp_path}/study"))
    alone = jaxrare.study("exponential", method=method, sweep={"eps": [0.1]}, replications=3, **own)
    assert jaxrare.Study.load(tmp_path / "study").arrays["estimate"] == approx(alone.arrays["estimate"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_processes_find_the_same_regions(start, tmp_path):
    (tmp_path / "sides.py").write_text(
        "import jaxrare.laws\n\ndef model():\n    return jaxrare.Static(abs, jaxrare.laws.Normal(), above=5)\n"
    )
    model = f"{tmp_path}/sides.py:model"
    first, _ = ended(pair(start, f"estimate {model} --paths 20000 --json"))
    shared, alone = json.loads(first[0]), jaxrare.estimate(model, paths=20_000, key=0)
    assert shared["estimate"] == approx(alone.estimate) and (shared["verdict"], shared["method"]) == ("ok", "mixture")
