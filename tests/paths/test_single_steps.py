"""The small kernel for a static model's first paths, beside the full one."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import approx, slow

import jaxrare
from jaxrare.laws import Exponential, Normal
from jaxrare.paths import single_steps
from jaxrare.paths.status import HIT

TWO_SIDED = jaxrare.Static(lambda x: jnp.abs(x[0]) + x[1] / 100, [Normal(), Exponential()], above=3)


@pytest.fixture
def kernels(monkeypatch, cpu_only):
    """The number of paths that each small kernel was asked for."""
    asked, drew = [], single_steps.SingleSteps._drew
    monkeypatch.setattr(single_steps.SingleSteps, "_drew", lambda *x: asked.append(x[1]) or drew(*x))
    return asked


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mixture", slow("crude")])
def test_both_kernels_draw_the_same_sample(kernels, method):
    few = jaxrare.estimate(TWO_SIDED, key=3, method=method, paths=70_001)
    assert kernels == [70_001]
    full = jaxrare.estimate(TWO_SIDED, key=3, method=method, paths=70_001, chunk_size=4096)
    assert kernels == [70_001]
    assert (few.paths, few.hits, few.steps, few.verdict) == (full.paths, full.hits, full.steps, full.verdict)
    assert (few.estimate, *few.interval) == approx((full.estimate, *full.interval), 1e-10)
    for name in ("effective_sample_size", "largest_weight_share"):
        assert 0 < few.diagnostics[name] == approx(full.diagnostics[name], 1e-8)
    for name in ("tail_index", "variance_error"):
        assert few.diagnostics[name] == pytest.approx(full.diagnostics[name], nan_ok=True)
    assert few.diagnostics["mean_likelihood_ratio"]["interval"] == approx(
        full.diagnostics["mean_likelihood_ratio"]["interval"]
    )


@pytest.mark.slow
def test_the_full_kernel_takes_over_a_large_sample(kernels):
    result = jaxrare.estimate(jaxrare.Static(lambda x: x, Normal(), above=5), key=0, rel_error=0.003)
    assert kernels and max(kernels) <= single_steps.MOST_PATHS < result.paths
    assert result.verdict == "ok" and result.estimate == approx(special.ndtr(-5), 2.3 * result.rel_error)


def test_the_first_paths_are_kept_until_the_full_kernel_has_as_many():
    full = SimpleNamespace(paths=100, run=lambda *arguments: None)
    runner = single_steps.SingleSteps(
        lambda seeds: (np.zeros(len(seeds)), np.full(len(seeds), HIT)), np.zeros((1, 2), np.uint32), lambda: full
    )
    runner.run(5000)
    runner.run(10**7)
    assert runner.paths == runner.tally.hits[0] == 5000
    full.paths = 6000
    assert runner.paths == 6000


@pytest.mark.slow
def test_a_function_with_a_loop_gets_every_device_from_the_start(kernels):
    model = jaxrare.Static(lambda x: jax.lax.fori_loop(0, 50, lambda _, y: y + x / 50, 0.0), Normal(), above=2)
    result = jaxrare.estimate(model, key=0, method="crude", paths=100_000)
    assert not kernels and result.estimate == approx(special.ndtr(-2), 2.3 * result.rel_error)
