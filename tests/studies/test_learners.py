"""A user's update rule or optimiser, smoothing, and the ways in which a batch of replications is run."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from support import EXAMPLES, SIGMAS, approx, queue_probability, random_chain, seeds, slow
from wide_models import buffers, overflow_chance

import jaxrare
from jaxrare import InputError
from jaxrare.families.markov.learning import driver
from jaxrare.families.markov.proposals.proposal import bind
from jaxrare.families.markov.solvers.moments import log_relative_error, log_relative_errors
from jaxrare.families.markov.solvers.values import log_values_of
from jaxrare.learning import ce_init, ce_step
from jaxrare.runtime.budget import Budget
from jaxrare.updates import lockstep

SCHEDULE = {"iterations": 3, "paths": 2000}
PLAIN = SCHEDULE | {"safeguard": "off"}


def run(method, options=SCHEDULE, **changes):
    design = {"const": {"b": 6}, "sweep": {"eps": [0.2]}, "replications": 4, "key": 1, "devices": jax.devices()[:1]}
    return jaxrare.study("mm1b", method=method, options=options, **(design | changes))


def assert_same_runs(first, second, rtol=1e-8):
    for name in ("estimate", "rel_error_per_path", "effective_sample_size_by_iteration", "hits", "max_ratio"):
        np.testing.assert_allclose(first.arrays[name], second.arrays[name], rtol=rtol, err_msg=name)


def smoothed(proposal, counts, share=1.0):
    visits = counts.row_totals(counts.weight)
    return jnp.where(visits > 0, share * counts.weight / visits + (1 - share) * proposal, proposal)


@dataclass(frozen=True)
class Pooled:
    """Adds up the counts of all iterations."""

    prior: float = 1.0

    def init(self, proposal):
        return {"total": self.prior * proposal, "seen": 0}

    def update(self, proposal, counts, state):
        total = state["total"] + counts.effective_size * counts.weight / counts.weight.sum()
        return jnp.where(state["seen"] == counts.iteration, total * counts.useful, jnp.nan), {
            "total": total,
            "seen": state["seen"] + 1,
        }


@pytest.mark.slow
def test_the_papers_update_as_a_users_rule_is_the_built_in():
    assert_same_runs(run(lambda proposal, counts: counts.weight), run("ce", PLAIN))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_rules_keyword_is_an_option_and_smoothing_is_the_usual_one():
    own = run(smoothed, sweep={"option.share": [0.6, 1.0]})
    assert_same_runs(own, run("ce", PLAIN, sweep={"option.smoothing": [0.6, 1.0]}))
    assert own.points[0]["method"] == "smoothed" and not np.allclose(*own.arrays["estimate"], atol=0)


@pytest.mark.slow
def test_a_rule_with_a_state_estimates_and_learns_too():
    chain, options = jaxrare.mm1b(6, 0.2), SCHEDULE | {"prior": 0.5}
    study = run(Pooled, options, coupling="common")
    key = jax.random.fold_in(jax.random.key(1), 2)
    result = jaxrare.estimate(chain, method=Pooled(), options=options, paths=1000, key=key)
    assert (result.estimate, result.method) == (approx(study.arrays["estimate"][0, 2]), "Pooled")
    assert result.estimate == approx(
        float(queue_probability(6, 0.2)), SIGMAS * result.exact["rel_error_per_path"] / 1000**0.5
    )
    learned = jaxrare.learn(chain, method=Pooled(0.5), options=SCHEDULE, key=key)
    np.testing.assert_allclose(learned.proposal.matrix.toarray(), result.proposal.matrix.toarray(), rtol=1e-9)


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(
    ("method", "options"),
    [("ce", PLAIN), slow("ce", {"paths": 100}), slow("vm", SCHEDULE | {"smoothing": 0.7, "paths": 50_000})],
)
def test_one_call_gives_the_runs_of_the_stepwise_driver(monkeypatch, method, options):
    """The smallest sample takes iterations until it settles, and the largest leaps."""
    if jax.device_count() == 1:
        pytest.skip("the stepwise driver needs two devices")
    calls, real = [], driver.Fitted
    monkeypatch.setattr(driver, "Fitted", lambda *arguments: calls.append(1) or real(*arguments))
    at_once = run(method, options)
    assert len(calls) == 1
    assert_same_runs(at_once, run(method, options, devices=jax.devices()))
    assert len(calls) == 1
    # With a limit that paths reach, the call is made and then dropped.
    monkeypatch.setattr(driver, "_STEPS_PER_LANE", max(options["paths"], SCHEDULE["paths"]))
    monkeypatch.setattr(driver, "_HEADROOM", 1)
    assert_same_runs(at_once, run(method, options))
    assert len(calls) == 2


def test_a_smoothed_step_lies_between_the_old_proposal_and_the_new():
    state = ce_init(jaxrare.mm1b(6, 0.2))
    with jax.enable_x64():
        whole, part = (ce_step(state, 0, paths=2000, safeguard=False, smoothing=x)[0].probabilities for x in (1, 0.25))
        np.testing.assert_allclose(part, 0.25 * whole + 0.75 * state.probabilities, rtol=1e-14)
    with pytest.raises(InputError, match="smoothing must be a number above 0 and at most 1"):
        run("ce", {"smoothing": 0})


class Growing:
    def init(self, proposal):
        return jnp.zeros(1)

    def update(self, proposal, counts, state):
        return proposal, jnp.append(state, 1.0)


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        slow(
            lambda proposal, counts: proposal - (counts.source == 3), {}, r"transition 3 -> 2 a value that is negative"
        ),
        slow(lambda proposal, counts: counts.weight / 0, {}, "infinite or NaN"),
        (lambda proposal, counts: proposal[1:], {}, r"shape \[10\], not float64\[9\]"),
        (lambda proposal, counts: (proposal, 1), {}, "as an array, not a tuple"),
        (lambda proposal, counts, state: proposal, {}, r"must take \(proposal, counts\)"),
        (lambda proposal, counts, paths=1: proposal, {}, "another name"),
        (smoothed, {"shares": 1}, "Did you mean 'share'"),
        (Growing, {}, r"turns state from float64\[1\] into float64\[2\]"),
    ],
)
def test_bad_rules(rule, options, message):
    with pytest.raises(InputError, match=message):
        run(rule, SCHEDULE | options)


def test_a_rule_needs_a_table():
    with pytest.raises(InputError, match="only a Markov chain"):
        jaxrare.estimate("exponential", method=smoothed, key=0)
    with pytest.raises(InputError, match="needs a table"):
        jaxrare.estimate(
            EXAMPLES / "mm1b.pm", 'P=? [ F "full" ]', const={"b": 6, "eps": 0.1}, method=smoothed, max_states=0, key=0
        )


def test_a_rule_in_a_file_is_blamed_by_its_line(tmp_path):
    (tmp_path / "own.py").write_text("def rule(proposal, counts):\n    return counts.weights\n")
    with pytest.raises(InputError, match=r"own\.py, line 2: AttributeError"):
        run(f"{tmp_path}/own.py:rule")


RULES = {"model": EXAMPLES / "mm1b.pm", "question": 'P=? [ F "full" ]', "const": {"b": 6}, "sweep": {"eps": [0.2]}}
STATIC = {"model": "exponential", "sweep": {"eps": [1e-4]}}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("design", "method", "options"),
    [
        (STATIC, "ce", {"paths": 500, "smoothing": 0.8}),
        (STATIC, "gradient", {"iterations": 20, "optimiser": "sgd"}),
        (RULES, "ce", {"per": "command", "paths": 500}),
        (RULES, "value", {"iterations": 10, "optimiser": optax.rmsprop(0.01)}),
    ],
)
@pytest.mark.usefixtures("unsearched")
def test_learners_without_a_table_run_as_a_batch(monkeypatch, design, method, options):
    def study(batch_size):
        one = {"replications": 3, "key": 0, "devices": jax.devices()[:1], "batch_size": batch_size}
        return jaxrare.study(**design, method=method, options=options, **one)

    alone, sizes, real = study(1), [], lockstep._Kernels.run
    monkeypatch.setattr(lockstep._Kernels, "run", lambda self, calls: sizes.append(len(calls)) or real(self, calls))
    assert_same_runs(alone, study(3), 1e-6)
    assert np.mean(sizes) > 2
    # As on a GPU.
    monkeypatch.setattr(lockstep, "is_cpu", lambda device: False)
    assert_same_runs(alone, study(3), 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_study_takes_any_optimiser():
    """The least error per path for P(X < ε) is 0.7377."""
    optimisers = {"adam": optax.adam(0.05), "lbfgs": optax.lbfgs(), "frozen": optax.set_to_zero()}
    sweep, options = {"eps": [1e-4], "option.optimiser": optimisers}, {"iterations": 60, "paths": 2000}
    study = jaxrare.study("exponential", sweep=sweep, method="gradient", options=options, replications=5, key=0)
    adam, lbfgs, frozen = (point["rel_error_per_path"]["median"] for point in study.points)
    assert 0.7376 < adam < 0.745 and 0.7376 < lbfgs < 0.76 and frozen > 0.76
    for options, message in (({"optimiser": optax.sgd(1), "rate": 1}, "Leave out"), ({"optimiser": "adan"}, "'adam'")):
        with pytest.raises(InputError, match=message):
            jaxrare.estimate("exponential", method="gradient", options=options, key=0)


@given(seeds)
def test_errors_solved_as_a_batch_are_those_solved_one_by_one(seed):
    """Skewed proposals, so that some have an infinite variance. The last has lost support."""
    problem, _ = bind(random_chain(seed, 7, decades=1), None, "uniform")
    shares = np.random.default_rng(seed).uniform(0.05, 1, (6, len(problem.row))) ** np.arange(6)[:, None]
    proposals, values = np.array([problem.normalised(each) for each in shares]), log_values_of(problem, Budget(1e9))
    proposals[-1, problem.useful.argmax()] = 0
    alone = [log_relative_error(problem, each, values, Budget(1e9)) for each in proposals]
    together = log_relative_errors(problem, proposals, values, Budget(1e9))
    assert np.exp(together) == approx(np.exp(alone), 1e-9, 1e-12) and together[-1] == np.inf


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_the_least_squares_learner_can_be_studied():
    def model(up=0.2):
        rules, reach, _ = buffers([(12, up, 1.0)], 3)
        rules.question = reach
        return rules

    options = {"iterations": 12, "paths": 256}
    design = {"sweep": {"up": [0.2, 0.1]}, "method": "least-squares", "options": options, "max_states": 0}
    found = jaxrare.study(model, **design, replications=2, paths=4000, key=0).arrays["estimate"]
    wanted = [[overflow_chance(12, up, 1.0, 3)] * 2 for up in (0.2, 0.1)]
    assert found == approx(np.array(wanted), rel=0.15)
