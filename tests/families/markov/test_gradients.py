import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import EXAMPLES, agrees, approx, log10, near, queue_probability, slow

import jaxrare
from jaxrare import InputError, Reach, Rules, estimate, exact, learn, mm1b
from jaxrare.engine import HIT, MISS, Step
from jaxrare.families.markov.models.rules import variables_of
from jaxrare.learning import ce_init, ce_proposal, ce_step, gradient_init, gradient_step, vm_step

EPS, OVERFLOW = 0.01, 'P=? [ !"empty" U "overflow" ]'
SGD = optax.sgd(1)


class Below(NamedTuple):
    """A standard exponential variable is under EPS."""

    log_rate: float

    def start(self):
        return 0

    def step(self, state, stream):
        rate = jnp.exp(self.log_rate)
        x = jax.lax.stop_gradient(-jnp.log(stream.uniform()) / rate)
        return Step(state, (rate - 1) * x - self.log_rate, jnp.where(x < EPS, HIT, MISS))


def descended(start, steps, **settings):
    with jax.enable_x64():
        optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

        def step(state, key):
            return gradient_step(state, key, build=Below, optimiser=optimiser, paths=4000, **settings)

        state, info = jax.lax.scan(step, gradient_init(start, optimiser), jax.random.split(jax.random.key(0), steps))
        return float(state.parameters), jax.device_get(info)


@pytest.mark.parametrize(("loss", "limit"), [("ce", 2), ("tempered", 2), ("moment", 1.594), ("log-variance", EPS)])
@pytest.mark.slow_after_first
def test_each_loss_finds_its_own_optimum(loss, limit):
    # Equal weights among the hits need the model's own rate, whatever that does to the misses.
    log_rate, info = descended(math.log(limit / EPS) + 1, 200, loss=loss)
    assert math.exp(log_rate) * EPS == approx(limit, rel=0.3 if loss == "log-variance" else 0.03)
    assert not info.refused.any()


def test_an_update_that_is_not_finite_is_refused():
    with jax.enable_x64():
        optimiser = optax.scale(np.inf)
        state, info = gradient_step(gradient_init(4.0, optimiser), 0, build=Below, optimiser=optimiser, paths=100)
        assert info.refused and state.parameters == 4


@pytest.mark.slow
def test_variance_minimisation_for_tables_and_under_vmap():
    result = estimate(mm1b(20, 0.05), method="vm", key=0)
    assert agrees(result, log10(queue_probability(20, 0.05)), result.exact["rel_error_per_path"])
    assert result.exact["rel_error_per_path"] < 0.05
    models = [jaxrare.load("exponential", const={"eps": eps}) for eps in (0.1, 0.01)]
    states = jax.tree.map(lambda *leaves: np.stack(leaves), *map(ce_init, models))
    with jax.enable_x64():
        for key in jax.random.split(jax.random.key(0), (3, 2)):
            states = jax.vmap(lambda state, key: vm_step(state, key, paths=50_000)[0])(states, key)
    assert ce_proposal(models[1], jax.tree.map(lambda leaf: leaf[1], states))[0].rate == approx(159.4, rel=0.03)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_a_learned_value_function(tmp_path):
    model = jaxrare.load(EXAMPLES / "tandem-overflow.sm", const={"N": 12})
    learned, value = (
        learn(model, OVERFLOW, method="value", options={"iterations": 200}, key=0),
        exact(model, OVERFLOW).value,
    )
    learned.proposal.save(tmp_path / "v")
    result = estimate(model, OVERFLOW, proposal=tmp_path / "v", paths=2e4, key=0)
    assert near(result, value) and not near(result, 1.1 * value) and result.rel_error_per_path < 0.5


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("property", ['P=? [ F<=2 "down" ]', "P=? [ G<=10 x+y<2 ]"])
@pytest.mark.usefixtures("unsearched")
def test_a_value_function_under_a_time_bound(property):
    model = jaxrare.load(EXAMPLES / "mission-2d.sm", const={"eps": 0.01 if "F" in property else 0.8})
    result = estimate(model, property, method="value", options={"iterations": 150}, paths=4e4, key=0)
    assert near(result, exact(model, property).value) and result.rel_error < 0.1


@pytest.mark.slow
def test_learning_that_never_hits_ends_with_advice():
    rules = Rules("dtmc")
    x = rules.variable("x", 0, 2)
    rules.command(x == 0, (1, {x: 1}))
    result = estimate(rules, Reach(x == 2), method="value", paths=1000, key=0)
    assert len(result.history) == 1 and result.verdict == "unreliable" and "splitting" in result.warnings[0]
    with pytest.raises(InputError, match="rule-based"):
        estimate("mm1b", method="value", key=0)


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("file", "const", "property"),
    [
        slow("mm1b.pm", {"b": 30, "eps": 0.1}, 'P=? [ F "full" ]'),
        ("mission-1d.sm", {"eps": 1e-2, "repair": 1}, 'P=? [ F<=1 "down" ]'),
    ],
)
@pytest.mark.usefixtures("unsearched")
def test_a_multiplier_for_each_command(file, const, property):
    model = jaxrare.load(EXAMPLES / file, const=const)
    result, value = estimate(model, property, method="ce", max_states=0, paths=4e4, key=0), exact(model, property).value
    assert near(result, value) and not near(result, 1.1 * value) and result.verdict == "ok"
    assert estimate(model, property, proposal=result.proposal, paths=4e4, key=0).estimate == result.estimate


@pytest.mark.slow
@pytest.mark.exhaustive
def test_coverage_exposes_a_way_that_was_not_learned():
    rules = Rules("ctmc")
    for count in (rules.variable(name, 0, 8) for name in "ab"):
        rules.command(count < 8, (0.1, {count: count + 1}))
    a, b = (variable.node for variable in variables_of(rules).values())
    question, one_way = Reach((a == 8) | (b == 8), time=1), jaxrare.Parameters("multipliers", [math.log(80), 0])
    result = estimate(rules, question, proposal=one_way, paths=2e4, key=0)
    assert result.estimate == approx(exact(rules, question).value / 2, rel=0.1)
    assert result.verdict == "unreliable" and "search of the model's conditions" in result.warnings[0]


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(("loss", "limit"), [("moment", 1.594), slow("ce", 2), slow("tempered", 2)])
def test_an_optimiser_with_a_line_search(loss, limit):
    with jax.enable_x64():
        optimiser = optax.lbfgs()

        def step(state, key):
            return gradient_step(state, key, build=Below, optimiser=optimiser, paths=20_000, loss=loss)

        state, info = jax.lax.scan(step, gradient_init(2.0, optimiser), jax.random.split(jax.random.key(0), 15))
    assert math.exp(state.parameters) * EPS == approx(limit, rel=0.06) and not np.any(info.refused)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_a_step_follows_the_exact_gradient(self):
        """The log of the second moment has the slope r eps / (1 - exp(-r eps)) - 2 in log r, but for O(eps)."""
        with jax.enable_x64():
            step = self.variant(
                lambda state: gradient_step(state, 0, build=Below, optimiser=SGD, paths=50_000, loss="moment")
            )
            moved = float(step(gradient_init(math.log(0.5 / EPS), SGD))[0].parameters) - math.log(0.5 / EPS)
        assert moved == approx(2 - 0.5 / -math.expm1(-0.5), rel=0.02)


def test_a_learner_is_traced_once_for_all_its_steps():
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda state, key: ce_step(state, key, paths=500)[0], n=1))
    with jax.enable_x64():
        states = [step(step(ce_init(mm1b(4, eps)), jax.random.key(0)), jax.random.key(1)) for eps in (0.1, 0.2)]
        chex.assert_trees_all_equal_shapes_and_dtypes(*states)
    assert not np.array_equal(states[0].probabilities, states[1].probabilities)
