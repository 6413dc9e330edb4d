import subprocess
import sys
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh
from scipy import stats
from support import SIGMAS, approx, compilations, random_chain, random_matrix, reweighted

import jaxrare
from jaxrare import Chain, Reach, Total, engine, mm1b
from jaxrare.engine import Moments, RecordedPaths, Step, TransitionCounts, chain_sampler, simulate
from jaxrare.paths import lanes
from jaxrare.paths.kernel import shape_for
from jaxrare.paths.lanes import has_native_step
from jaxrare.paths.runner import batch_of_one, sharded_kernel
from jaxrare.paths.side_by_side import follow

MATRIX = random_matrix(3, 12)
PROPOSAL = reweighted(MATRIX, 3)
CHAIN = Chain(MATRIX, question=Reach(11))
SAMPLER = chain_sampler(CHAIN, proposal=PROPOSAL)
COUNTS = TransitionCounts(SAMPLER.transitions)


class Portable(NamedTuple):
    """The same paths, through the code that a GPU runs."""

    inner: Any

    def start(self):
        return self.inner.start()

    def step(self, state, stream):
        return self.inner.step(jnp.sort(state[None])[0], stream)


class Biased(NamedTuple):
    inner: Any
    slip: float

    def start(self):
        return self.inner.start()

    def step(self, state, stream):
        step = self.inner.step(state, stream)
        return step._replace(log_ratio=step.log_ratio + self.slip)


def assert_same(a, b):
    assert (a.paths, a.hits, a.truncated, a.steps) == (b.paths, b.hits, b.truncated, b.steps)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-10), a.summary, b.summary)


@pytest.mark.parametrize(("slip", "right"), [(0.0, True), (0.005, False)])
def test_moments_agree_with_exact_ones_and_a_wrong_ratio_does_not(slip, right):
    exact = jaxrare.exact(CHAIN, proposal=PROPOSAL, moments=range(1, 9)).moments
    run = simulate(Biased(SAMPLER, slip), Moments(), key=0, paths=1_000_000)
    count, log_scale, mean, sum2, sum3, sum4 = run.summary
    c2, c3, c4 = sum2 / count, sum3 / count, sum4 / count
    raw = mean, c2 + mean**2, c3 + 3 * mean * c2 + mean**3, c4 + 4 * mean * c3 + 6 * mean**2 * c2 + mean**4
    for order, scaled in enumerate(raw, 1):
        error = np.sqrt((exact[2 * order].value - exact[order].value ** 2) / count)
        assert np.isfinite(error)
        assert (abs(scaled * np.exp(order * log_scale) - exact[order].value) < SIGMAS * error) == right


@pytest.mark.slow
@pytest.mark.parametrize(("chunk_size", "devices"), [(1, 1), (100, 2), (1000, 1), (None, 1), (2**15, 2)])
def test_one_seed_gives_one_result_for_any_chunks_and_devices(chunk_size, devices):
    other = simulate(SAMPLER, COUNTS, key=5, paths=5001, chunk_size=chunk_size, devices=jax.devices()[:devices])
    assert_same(other, simulate(SAMPLER, COUNTS, key=5, paths=5001))


def test_the_portable_kernel_runs_the_same_paths():
    stepping = replace(SAMPLER, leaps=None)
    with jax.enable_x64():
        assert has_native_step(stepping) and not has_native_step(Portable(stepping))
    assert_same(simulate(Portable(stepping), COUNTS, key=5, paths=5001), simulate(stepping, COUNTS, key=5, paths=5001))


def test_other_seeds_give_other_paths():
    assert len({simulate(SAMPLER, COUNTS, key=key, paths=5001).steps for key in range(3)}) == 3


def test_recorded_paths_account_for_the_weights_and_the_counts():
    recording = simulate(SAMPLER, RecordedPaths(700, 400), key=2, paths=700, chunk_size=128).summary
    run = simulate(SAMPLER, COUNTS, key=2, paths=700)
    assert recording.steps.sum() == run.steps and recording.steps.max() < 400
    sums = np.zeros((2, SAMPLER.transitions))
    for steps, status, log_weight, transitions, states in zip(*recording, strict=True):
        path = np.append(0, states[:steps])
        assert (transitions[steps:] == -1).all() and path[-1] == (11 if status == engine.HIT else 10)
        weight = np.prod(MATRIX[path[:-1], path[1:]] / PROPOSAL[path[:-1], path[1:]]) * (status == engine.HIT)
        assert np.exp(log_weight) == approx(weight)
        sums += np.outer([weight, weight**2], np.bincount(transitions[:steps], minlength=SAMPLER.transitions))
    scale = np.exp(run.summary.moments.log_scale)
    np.testing.assert_allclose([run.summary.weight * scale, run.summary.squared_weight * scale**2], sums)


@pytest.mark.parametrize("degree", [1, 2, 3, 8, 9, 700])
@pytest.mark.slow_after_first
def test_a_row_is_sampled_in_proportion_and_zeros_never(degree):
    random = np.random.default_rng(degree)
    matrix = np.eye(degree + 2)
    matrix[0] = np.append(0, np.append(np.full(degree, 1 / (degree + 1)), 1 / (degree + 1)))
    proposal = np.eye(degree + 2)
    proposal[0] = np.append(0, np.append(random.dirichlet(np.full(degree, 3)), 0))
    sampler = chain_sampler(Chain(matrix), Reach(range(1, degree + 1)), proposal)
    states = simulate(sampler, RecordedPaths(50_000, 1), key=0, paths=50_000).summary.states
    counts = np.bincount(states[:, 0], minlength=degree + 2)
    assert counts[0] == counts[-1] == 0
    assert degree == 1 or stats.chisquare(counts[1:-1], 50_000 * proposal[0, 1:-1]).pvalue > 1e-4


@pytest.mark.parametrize("question", [Reach([0], time=1.5), Reach([0], steps=3), Total(1, until=[0])])
@pytest.mark.slow_after_first
def test_recorded_states_are_the_chains_own_under_any_question(question):
    rates = np.array([[0, 0, 0, 0], [2, 0, 1, 0], [0, 2, 0, 1], [0, 0, 2, 0]])
    sampler = chain_sampler(Chain(rates, 3, type="ctmc"), question)
    recording = simulate(sampler, RecordedPaths(200, 60), key=0, paths=200).summary
    states, more = recording.states if isinstance(recording.states, tuple) else (recording.states, None)
    timed = getattr(question, "time", None) is not None
    for row, (steps, status) in enumerate(zip(recording.steps, recording.status, strict=True)):
        path = np.append(3, states[row, :steps])
        assert (path[-1] == 0) == (status == engine.HIT)
        if timed and status == engine.MISS:
            assert path[-1] == path[-2] and more[row, steps - 1] == 0
            path = path[:-1]
        assert (rates[path[:-1], path[1:]] > 0).all()
    assert 0 < (recording.status == engine.HIT).mean() < 1 or isinstance(question, Total)


def test_a_path_is_truncated_only_beyond_the_step_limit():
    sampler = chain_sampler(mm1b(6, 1), proposal="crude")
    for max_steps, truncated in ((4, 100), (5, 0)):
        run = simulate(sampler, Moments(), key=0, paths=100, max_steps=max_steps)
        assert (run.truncated, run.hits, run.steps) == (truncated, 100 - truncated, 100 * max_steps)


@pytest.mark.parametrize("slip", [np.nan, np.inf])
def test_a_weight_that_is_no_number_is_an_error(slip):
    with pytest.raises(jaxrare.InputError, match="invalid"):
        simulate(Biased(SAMPLER, slip), Moments(), key=0, paths=1_000_000)


class ShiftedWalk(NamedTuple):
    """P(the sum of 25 standard normals > 25), with each mean moved to `shift`."""

    shift: float

    def start(self):
        return {"time": 0, "sum": 0.0}

    def step(self, state, stream):
        jump = self.shift + jax.random.normal(stream.key())
        state = {"time": state["time"] + 1, "sum": state["sum"] + jump}
        status = jnp.where(state["time"] < 25, engine.RUNNING, jnp.where(state["sum"] > 25, engine.HIT, engine.MISS))
        return Step(state, self.shift**2 / 2 - self.shift * jump, status)


def test_a_users_own_sampler():
    result = jaxrare.estimate(ShiftedWalk(1.0), key=0, paths=50_000)
    rel_error = np.sqrt(np.exp(25) * stats.norm.sf(10) / stats.norm.sf(5) ** 2 - 1)
    assert result.estimate == approx(stats.norm.sf(5), rel=SIGMAS * rel_error / np.sqrt(50_000))
    assert (result.verdict, result.steps, result.proposal) == ("suspect", 25 * 50_000, None)
    assert result.checks.ran == ["weights"] and result.warnings[0].startswith("No check could run")


@dataclass(frozen=True)
class Longest:
    def collect(self, paths):
        return paths.steps.max()

    def merge(self, a, b):
        return jnp.maximum(a, b)


def test_a_users_own_collector():
    recording = simulate(SAMPLER, RecordedPaths(700, 1), key=2, paths=700).summary
    assert simulate(SAMPLER, Longest(), key=2, paths=700, chunk_size=64).summary == recording.steps.max()


class EveryOperation(NamedTuple):
    table: Any
    unread: Any

    def start(self):
        return jnp.zeros(3)

    def step(self, state, stream):
        u, whole = stream.uniform(1), (stream.bits() >> 40).astype(jnp.int32)
        index = ((whole ^ (~whole << 1)) >> 2 & 255 | 1) % 3
        terms = (
            jnp.exp(u) * jnp.log(u) / jnp.sqrt(u) - jnp.log1p(u**3) + jnp.floor(9 * u) * lax.sign(-u) + jnp.square(u)
        )
        terms += lax.clamp(0.1, jnp.abs(self.table[index]), 2.0) + lax.bitcast_convert_type(whole, jnp.float32) * 0
        state = jnp.concatenate([state[1:], jnp.minimum(jnp.maximum(terms, -9), 9)[None]]) + jnp.arange(3) / 9
        ends = jnp.any(state > 1) | jnp.all(state <= -8) | (u < 0.1) | (u >= 0.9) | (index == 7) & (index != 1)
        return Step(state, state.reshape(3, 1)[0, 0] / 9, jnp.where(ends, engine.HIT, engine.RUNNING))


class EveryOperationPortably(EveryOperation):
    def step(self, state, stream):
        return super().step(state + 0 * jnp.sort(state), stream)


def test_the_native_kernel_compiles_its_operations_and_leaves_that_are_not_read():
    arrays = np.arange(3.0), np.zeros(5)
    with jax.enable_x64():
        assert has_native_step(EveryOperation(*arrays))
    runs = (simulate(kind(*arrays), Moments(), key=0, paths=3000) for kind in (EveryOperation, EveryOperationPortably))
    assert_same(*runs)


def kernel_and_arguments(collector, platform):
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    kernel = jax.jit(sharded_kernel(collector, shape_for(platform, None), mesh))
    ranges = np.zeros((2, 2), np.int64)
    return kernel, (batch_of_one(SAMPLER), np.zeros((1, 2), np.uint32), np.int32(9), np.ones(1, bool), ranges)


@pytest.mark.parametrize("collector", [Moments(), COUNTS, RecordedPaths(4, 10)])
@pytest.mark.usefixtures("as_on_a_gpu")
def test_kernels_lower_for_cuda_without_callbacks_or_cpu_loops(collector):
    with jax.enable_x64():
        kernel, arguments = kernel_and_arguments(collector, "cuda")
        text = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text.replace("test_kernels_lower_for_cuda_without_callbacks", "")
    assert "xla_cpu_small_call" not in text and "popcnt" not in text


def test_several_steps_between_refills_give_the_same_paths(monkeypatch):
    """As on a GPU. The limit ends some paths within a block."""
    settings = {"key": 0, "paths": 3000, "max_steps": 11}
    expected = simulate(Portable(SAMPLER), COUNTS, **settings)
    monkeypatch.setattr(lanes, "steps_between_refills", lambda *given: 4)
    assert_same(simulate(Biased(Portable(SAMPLER), 0.0), COUNTS, **settings), expected)
    assert expected.truncated


def test_the_cpu_kernel_is_one_native_function(cpu_only):
    with jax.enable_x64():
        kernel, arguments = kernel_and_arguments(Moments(), "cpu")
        assert 'inlineable="false",xla_cpu_small_call="true"' in kernel.lower(*arguments).compile().as_text()


@pytest.mark.slow
def test_changing_eps_compiles_nothing():
    for eps, compiles in ((0.2, True), (0.03, False)):
        with compilations() as compiled:
            jaxrare.estimate(mm1b(7, eps), key=0, method="ce", paths=2000, options={"paths": 2000})
        assert bool(compiled) == compiles


@pytest.mark.slow
def test_a_path_can_be_recorded_by_its_number():
    sampler = chain_sampler(random_chain(0, 9))
    whole, part = (simulate(sampler, RecordedPaths(*c), key=1, paths=50).summary for c in ((50, 30), (1, 30, 37)))
    assert np.array_equal(whole.states[37], part.states[0])


@pytest.mark.slow
def test_importing_changes_no_setting_and_cores_are_used_on_request(cpu_only):
    script = """
import os, sys
import jaxrare
jaxrare.exact("mm1b")
assert "jax" not in sys.modules
import jax
jaxrare.estimate, jaxrare.study, jaxrare.engine, jaxrare.learning
assert not jax.config.jax_enable_x64
assert jaxrare.use_all_cores() == len(os.sched_getaffinity(0))
assert abs(jaxrare.estimate("mm1b", key=0).estimate / jaxrare.exact("mm1b").value - 1) < 1e-9
assert not jax.config.jax_enable_x64
"""
    if not sys.platform.startswith("linux"):
        script = script.replace("len(os.sched_getaffinity(0))", "os.cpu_count()")
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_paths_side_by_side_are_the_same_in_a_gpus_longer_turns(monkeypatch):
    """The limit ends some paths within a turn."""

    def followed():
        def work(state, streams, running, total):
            step = lanes.step_lanes(sampler, state, streams)
            return step, total + jnp.where(running, step.log_ratio, 0.0)

        with jax.enable_x64():
            sampler = jax.device_put(SAMPLER)
            return jax.device_get(follow(sampler, jnp.arange(500, dtype=jnp.uint64), 11, work, jnp.zeros(500)))

    expected = followed()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert all(map(np.array_equal, followed(), expected)) and 0 < np.sum(expected[0] == engine.RUNNING) < 500
