import gc
import itertools
import os
import shlex
import shutil
import signal
import sys
import tempfile
from collections import Counter

import jax
import pytest
from hypothesis import settings

from jaxrare.families.markov.coverage.check import CoverageCheck
from jaxrare.trust.checks import Unseen

jax.config.update("jax_num_cpu_devices", 2)
# As the command does: tracing makes many objects that last.
gc.set_threshold(100_000)
# A shell's background job ignores Ctrl-C, and the tests that send one would then run without end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--search-always", action="store_true", help="also in the tests that use the fixture unsearched")


def pytest_configure(config):
    """Compiling is most of the time, so the workers and the commands that they start share a fresh cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxrare-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `slow_after_first`, one case stands for the rest among the quick ones. Of one that is
    `exhaustive_after(n)`, n slow cases do so in CI.
    """
    seen, slow_cases = set(), Counter()
    for item in items:
        if item.get_closest_marker("slow_after_first") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)
        if (limit := item.get_closest_marker("exhaustive_after")) and item.get_closest_marker("slow"):
            slow_cases[item.function] += 1
            if slow_cases[item.function] > limit.args[0]:
                item.add_marker(pytest.mark.exhaustive)


_finished = itertools.count(1)


def pytest_runtest_logfinish():
    """Each compiled kernel holds memory mappings, of which Linux allows a process 65,530 by default."""
    if next(_finished) % 100 == 0:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cpu_only():
    if jax.default_backend() != "cpu":
        pytest.skip("it is about the kernels or the cores of a CPU")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Kernels are traced for it. No trace is shared with the other tests."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture
def unsearched(request, monkeypatch):
    """For a test of a sampler: compiling the search of a chain's conditions would be most of its time."""
    if not request.config.getoption("--search-always"):
        monkeypatch.setattr(CoverageCheck, "look", lambda *given: Unseen())
        monkeypatch.setattr(CoverageCheck, "needs_ensemble", lambda *given: False)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command, in this process: its status, output and errors."""
    from jaxrare.cli import main

    def run(command):
        monkeypatch.setattr(sys, "argv", ["jaxrare", *shlex.split(command)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return (stopped.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Loads a PRISM model from its text."""
    from jaxrare import load

    def write(text, **arguments):
        (path := tmp_path_factory.mktemp("model") / "m.prism").write_text(text)
        return load(path, **arguments)

    return write


def loader_through(path):
    """Loads a model from its text, by way of this file."""
    from jaxrare import load

    def write(text, **arguments):
        path.write_text(text)
        return load(path, **arguments)

    return write


@pytest.fixture(scope="session")
def tree(tmp_path_factory):
    return loader_through(tmp_path_factory.mktemp("tree") / "tree.dft")


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    return loader_through(tmp_path_factory.mktemp("sbml") / "model.xml")
