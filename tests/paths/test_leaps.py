"""Leaps must leave the law of the paths, and all that a collector sees, as single steps have them."""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import stats
from support import SIGMAS, approx, random_chain, seeds

import jaxrare
from jaxrare.engine import HIT, TRUNCATED, Moments, RecordedPaths, TransitionCounts, chain_sampler, simulate
from jaxrare.families.markov.proposals.proposal import bind
from jaxrare.families.markov.samplers.leap_trees import TreeShape, branching_of
from jaxrare.families.markov.samplers.table_sampler import host_sampler
from jaxrare.hardware import backends
from jaxrare.numerics.alias import alias_tables
from jaxrare.paths.collectors import Latest
from jaxrare.paths.kernel import run_range, shape_for

PATHS, LENGTH = 40_000, 9


def leaping(seed, size=32):
    """A random chain, sampled under another one with the same transitions."""
    chain = random_chain(seed, 7, decades=1)
    problem, _ = bind(chain, None, "uniform")
    proposal = problem.normalised(np.random.default_rng(seed).uniform(0.05, 1, len(problem.row)) ** 2)
    return problem, proposal, host_sampler(problem, proposal, TreeShape(size, branching_of(problem).fan))


def recorded(sampler, paths=PATHS, length=LENGTH, **settings):
    return simulate(sampler, RecordedPaths(paths, length), key=5, paths=paths, **settings).summary


def exact_law(problem, proposal, length):
    """The probability of every path, or beginning of `length` steps, that is not too rare to test."""
    law, open_paths = {}, [((), 0, 1.0)]
    while open_paths:
        path, row, chance = open_paths.pop()
        if chance * PATHS >= 10 and (row < 0 or len(path) == length):
            law[path] = chance
        elif chance * PATHS >= 10:
            entries = range(problem.offsets[row], problem.offsets[row + 1])
            open_paths += [((*path, each), problem.successor[each], chance * proposal[each]) for each in entries]
    return law


def p_value(recording, law):
    seen = Counter(tuple(row[row >= 0].tolist()) for row in recording.transitions)
    observed, expected = [seen[path] for path in law], [PATHS * chance for chance in law.values()]
    assert len(law) > 20
    return stats.chisquare([*observed, PATHS - sum(observed)], [*expected, PATHS - sum(expected)]).pvalue


@pytest.mark.exhaustive_after(0)
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("seed", "size"), [(6, 32), (1, 8), (2, 16), (3, 64), (4, 128), (5, 256)])
def test_paths_have_their_exact_probabilities(seed, size):
    problem, proposal, sampler = leaping(seed, size)
    law = exact_law(problem, proposal, LENGTH)
    assert p_value(recorded(sampler), law) > 1e-4
    # The control: trees for a proposal that is off by a tenth.
    tilted = problem.normalised(proposal * (1 + 0.2 * (np.arange(len(proposal)) % 2)))
    wrong = replace(sampler, leaps=host_sampler(problem, tilted, TreeShape(size, sampler.leaps.fan)).leaps)
    assert p_value(recorded(wrong), law) < 1e-6


@dataclass(frozen=True)
class EveryPathsTransitions:
    transitions: int

    def collect(self, paths):
        return paths.sum_by_transition(jnp.ones((len(paths.present), 1)), paths.present, self.transitions)

    def merge(self, a, b):
        return a + b


@pytest.mark.parametrize("limit", [1, 2, 7, 200])
@pytest.mark.slow
def test_limits_weights_and_counts_are_those_of_the_recorded_paths(limit):
    problem, proposal, sampler = leaping(3)
    whole, settings = recorded(sampler, 3000, 200), {"key": 5, "paths": 3000, "max_steps": limit}
    cut = recorded(sampler, 3000, 200, max_steps=limit)
    np.testing.assert_array_equal(cut.transitions[:, :limit], whole.transitions[:, :limit])
    np.testing.assert_array_equal(cut.steps, np.minimum(whole.steps, limit))
    np.testing.assert_array_equal(cut.status, np.where(whole.steps > limit, TRUNCATED, whole.status))
    np.testing.assert_array_equal(cut.states, np.where(cut.transitions >= 0, problem.destination[cut.transitions], 0))

    uses = np.array([np.bincount(row[row >= 0], minlength=len(proposal)) for row in cut.transitions])
    log_ratios = uses @ np.log(problem.probability / proposal)
    np.testing.assert_array_equal(uses.sum(axis=1), cut.steps)
    np.testing.assert_allclose(simulate(sampler, Latest(3000), **settings).summary.log_ratio, log_ratios, atol=1e-11)
    np.testing.assert_array_equal(
        simulate(sampler, EveryPathsTransitions(len(proposal)), **settings).summary[:, 0], uses.sum(axis=0)
    )
    counted = simulate(sampler, TransitionCounts(len(proposal)), **settings)
    weights = np.where(cut.status == HIT, np.exp(log_ratios), 0)
    np.testing.assert_allclose(
        counted.summary.weight * np.exp(counted.summary.moments.log_scale), weights @ uses, 1e-10
    )
    assert (counted.steps, counted.truncated) == (cut.steps.sum(), np.sum(whole.steps > limit))
    assert (counted.truncated > 100) == (limit < 200)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_chunks_devices_and_the_portable_form_give_the_same_paths(monkeypatch):
    _, proposal, sampler = leaping(3)
    counts = TransitionCounts(len(proposal))
    first = simulate(sampler, counts, key=1, paths=5000)
    other = simulate(sampler, counts, key=1, paths=5000, chunk_size=300, devices=jax.devices()[:1])
    monkeypatch.setattr(backends, "has_native_calls", lambda: False)
    portable = simulate(sampler, counts, key=1, paths=5000, chunk_size=1000)
    for run in (other, portable):
        assert (run.hits, run.steps) == (first.hits, first.steps)
        np.testing.assert_allclose(run.summary.weight, first.summary.weight, rtol=1e-12)


class Doubled(NamedTuple):
    inner: object

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def step(self, state, stream):
        step = self.inner.step(state, stream)
        return step._replace(log_ratio=step.log_ratio + jnp.log(2) * (step.status == HIT))


def test_a_wrapper_keeps_its_own_step():
    sampler = leaping(3)[2]
    runs = (simulate(each, Moments(), key=0, paths=1000) for each in (Doubled(sampler), replace(sampler, leaps=None)))
    doubled, plain = (run.summary.log_scale for run in runs)
    assert doubled - plain == approx(np.log(2))


@pytest.mark.usefixtures("as_on_a_gpu")
def test_leaps_lower_for_cuda():
    _, proposal, sampler = leaping(3)

    def counting(sampler):
        return run_range(
            sampler, TransitionCounts(len(proposal)), np.zeros(2, np.uint32), 0, 99, 99, shape_for("gpu", 99)
        )

    with jax.enable_x64():
        text = jax.jit(counting).trace(sampler).lower(lowering_platforms=("cuda",)).as_text()
    assert "scatter" in text and "callback" not in text and "xla_cpu_small_call" not in text


def test_a_queue_below_the_range_of_a_float_keeps_its_value():
    chain = jaxrare.mm1b(200, 0.001)
    sampler, exact = chain_sampler(chain, proposal="swap"), jaxrare.exact(chain, method="swap")
    moments = simulate(sampler, Moments(), key=0, paths=10**5).summary
    ratio = np.exp(moments.log_scale - exact.log10_value * np.log(10)) * moments.mean
    assert sampler.leaps is not None and ratio == approx(1, SIGMAS * exact.rel_error_per_path / 10**2.5)


@given(seeds, strategies.sampled_from([0, 1, 30, 300]))
def test_an_alias_table_gives_each_outcome_its_probability(seed, decades):
    random = np.random.default_rng(seed)
    chances = random.integers(0, 3, 16) * 10.0 ** -random.integers(0, decades + 1, 16)
    chances[random.integers(16)] = 1
    chances /= chances.sum()
    with jax.enable_x64():
        cells = np.asarray(jax.jit(alias_tables)(chances[None]))[0].tolist()
    widths = Counter()
    for column, cell in enumerate(cells):
        widths[column] += cell // 16
        widths[cell % 16] += 2**58 - cell // 16
    assert min(widths.values()) >= 0 and [widths[each] > 0 for each in range(16)] == list(chances > 0)
    assert [float(Fraction(widths[each], 2**62)) for each in range(16)] == approx(chances, 1e-14, 2**-62)


def test_trees_are_sized_by_the_chain_and_the_paths():
    def size(chain, paths, question=None):
        leaps = getattr(chain_sampler(chain, question, paths=paths), "leaps", None)
        return 0 if leaps is None else leaps.size

    queue = jaxrare.mm1b(20)
    assert 0 == size(queue, 10) < size(queue, 20_000) < size(queue, 10**8)
    dense = jaxrare.Chain(np.full((200, 200), 1 / 200), question=jaxrare.Reach(199, 198))
    one_step = jaxrare.Chain([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], question=jaxrare.Reach(2))
    assert size(dense, 10**8) == size(one_step, 10**8) == 0
    assert size(queue, 10**8, jaxrare.Total(1, steps=5)) == 0
