"""Kernels are sized by the memory that they need, and get smaller if it runs out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx

import jaxrare
from jaxrare.engine import HIT, RUNNING, Moments, Step, simulate
from jaxrare.hardware import devices as hardware
from jaxrare.methods.path_plan import PathPlan
from jaxrare.paths import runner
from jaxrare.paths.kernel import Shape, smaller

EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 52 GiB.")


class Wide(NamedTuple):
    """Its state takes 80 kB."""

    rate: float = 0.1

    def start(self):
        return jnp.zeros(10_000)

    def step(self, state, stream):
        state = jnp.roll(state, 1).at[0].set(stream.uniform())
        return Step(state, -self.rate * state.sum(), jnp.where(state[0] < 0.5, HIT, RUNNING))


@pytest.fixture
def kernels(monkeypatch):
    found, real = [], hardware.Fitted
    monkeypatch.setattr(runner, "Fitted", lambda *arguments: found.append(real(*arguments)) or found[-1])
    return found


def mean_of(sampler, **settings):
    moments = simulate(sampler, Moments(), key=0, paths=5000, **settings).summary
    return moments.mean * np.exp(moments.log_scale)


@pytest.mark.slow
def test_lanes_follow_the_size_of_the_state(monkeypatch, kernels):
    expected = mean_of(Wide())
    monkeypatch.setattr(hardware, "is_cpu", lambda device: False)
    monkeypatch.setattr(hardware, "usable_bytes", lambda device: 2**23)
    assert mean_of(Wide()) == approx(expected, 1e-12)
    assert 2**21 < hardware.working_bytes(kernels[-1].kernel) <= 2**23 and kernels[-1].size.lanes < 128


@pytest.mark.slow
def test_a_run_goes_on_when_memory_runs_out(monkeypatch, kernels):
    expected, real = mean_of(Wide()), runner._compiled

    def compiled(collector, shape, *rest):
        kernel, merge = real(collector, shape, *rest)

        def failing(*arguments):
            # Only from the second round on, so that there is work to lose.
            if shape.lanes > 64 and arguments[-1][0, 0] > 0:
                raise EXHAUSTED
            return kernel(*arguments)

        failing.memory_analysis, failing.runtime_executable = kernel.memory_analysis, kernel.runtime_executable
        return failing, merge

    monkeypatch.setattr(runner, "_compiled", compiled)
    assert mean_of(Wide(), chunk_size=1024) == approx(expected, 1e-12) and kernels[-1].size.lanes == 64


def test_other_errors_and_a_kernel_that_never_fits_are_raised():
    def failing(error):
        def compiled_at(size):
            sizes.append(size)
            raise error

        sizes = []
        with pytest.raises(type(error)):
            hardware.Fitted(compiled_at, 8, lambda size: max(size // 2, 1), jax.devices()[0])
        return sizes

    assert failing(EXHAUSTED) == [8, 4, 2, 1] and failing(jax.errors.JaxRuntimeError("INTERNAL: a fault")) == [8]


def test_members_go_first_and_then_lanes():
    shapes = [Shape(4096, 576, 12)]
    while (shape := smaller(shapes[-1], 12, keep_chunk=False)) != shapes[-1]:
        shapes.append(shape)
    assert [shape.members for shape in shapes[:4]] == [12, 6, 3, 1]
    assert [shape.lanes for shape in shapes[3:]] == [576, 256, 128, 64, 32, 16, 8, 4, 2, 1]


@pytest.mark.slow
def test_a_studys_batches_are_halved_and_its_members_run_side_by_side_on_a_gpu(monkeypatch):
    def study():
        options, one = {"iterations": 2, "paths": 2000}, jax.devices()[:1]
        found = jaxrare.study("mm1b", sweep={"b": [6]}, replications=7, options=options, key=0, devices=one)
        return found.arrays["estimate"]

    def replicate(self, words, *rest):
        sizes.append(len(words))
        if len(words) > 2:
            raise EXHAUSTED
        return real(self, words, *rest)

    expected, sizes, real = study(), [], PathPlan.replicate
    monkeypatch.setattr(PathPlan, "replicate", replicate)
    monkeypatch.setattr(hardware, "is_cpu", lambda device: False)
    np.testing.assert_allclose(study(), expected, rtol=1e-10)
    assert sizes == [7, 4, 2, 2, 2, 2]
