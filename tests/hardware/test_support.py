"""A JAX that lacks an undocumented option or attribute gives the same paths."""

import sys

import jax
import pytest
from support import approx

import jaxrare
from jaxrare.engine import TransitionCounts, chain_sampler, simulate
from jaxrare.hardware import backends
from jaxrare.paths import runner


def forget():
    for cached in (backends.compiler_options, backends.has_native_calls, runner._compiled):
        cached.cache_clear()


@pytest.fixture
def counts():
    sampler = chain_sampler(jaxrare.mm1b(6), proposal="uniform")
    yield lambda: simulate(sampler, TransitionCounts(sampler.transitions), key=0, paths=3000)
    forget()


@pytest.mark.slow
def test_an_unknown_option_is_left_out(counts, monkeypatch):
    usual, known = counts(), backends.compiler_options()
    monkeypatch.setitem(backends._WANTED_OPTIONS, "xla_cpu_no_such_option", True)
    forget()
    assert backends.compiler_options() == known and counts().steps == usual.steps


@pytest.mark.slow
@pytest.mark.exhaustive
def test_without_the_attribute_the_portable_form_runs(counts, monkeypatch):
    usual = counts()
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    forget()
    portable = counts()
    assert not backends.has_native_calls()
    assert (portable.steps, portable.summary.weight) == (usual.steps, approx(usual.summary.weight))


def test_this_jax_has_the_native_form_even_under_a_trace(counts):
    """Failing only means slower kernels, but someone should look."""
    forget()
    assert jax.jit(lambda x: x + backends.has_native_calls())(0) == 1
