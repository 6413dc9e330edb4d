import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from support import EXAMPLES, REFERENCE, SIGMAS, agrees, approx, compilations, random_matrix, seeds, slow

import jaxrare
from jaxrare import Chain, Component, InputError, Rules, ValueFunction, estimate, exact, load, reliable_system
from jaxrare.engine import Moments
from jaxrare.families.markov.proposals.proposal import named_sampling
from jaxrare.families.markov.readers.questions import question_of
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler
from jaxrare.paths.kernel import run_range, shape_for

CYCLE = 'P=? [ X (!"up" U "down") ]'


def example(name, **const):
    return load(EXAMPLES / name, const=const)


def as_rules(matrix):
    rules = Rules("dtmc")
    s = rules.variable("s", 0, len(matrix) - 1)
    for state, row in enumerate(matrix):
        rules.command(s == state, *((row[to], {s: int(to)}) for to in np.flatnonzero(row)))
    return rules


def by_listing_paths(matrix, holds, length):
    paths = ((0, *rest) for rest in itertools.product(range(len(matrix)), repeat=length))
    return sum(np.prod(matrix[path[:-1], path[1:]]) for path in paths if holds(path))


def until(path, first, last):
    return any(path[t] == 4 and 2 not in path[:t] for t in range(first, last + 1))


BOUNDED = {
    "F<=4 s=4": lambda path: 4 in path[:5],
    "F<4 s=2": lambda path: 2 in path[:4],
    "F=3 s=1": lambda path: path[3] == 1,
    "s!=2 U[2,4] s=4": lambda path: until(path, 2, 4),
    "X (s!=2 U<=3 s=4)": lambda path: until(path[1:], 0, 3),
    "X s=1": lambda path: path[1] == 1,
    "G<=4 s!=3": lambda path: 3 not in path[:5],
    "G[2,3] s!=1": lambda path: 1 not in path[2:4],
    "s!=2 W<=4 s=4": lambda path: until(path, 0, 4) or 2 not in path,
    "F<=0 s=0": lambda path: True,
}


@given(seeds, strategies.sampled_from(list(BOUNDED)))
def test_step_bounds_against_a_sum_over_paths(seed, formula):
    matrix, question = random_matrix(seed, 5), f"P=? [ {formula} ]"
    value = by_listing_paths(matrix, BOUNDED[formula], 4)
    for model in (as_rules(matrix), Chain(matrix, variables={"s": np.arange(5)})):
        assert exact(model, question).value == approx(value)
        assert value == 0 or exact(model, question, method="crude", moments=[1]).moments[1].value == approx(value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["s!=2 U[2,4] s=4", "G[2,3] s!=1", slow("G<=4 s!=3"), "G s!=3", slow("F>=3 s=2"), slow("F s=4")]
)
def test_sampling_from_the_rules_answers_the_same_question(formula):
    matrix = np.array([[1, 2, 1, 0, 0], [2, 0, 1, 1, 1], [0, 3, 0, 1, 1], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    rules, question = as_rules(matrix / matrix.sum(axis=1, keepdims=True)), f"P=? [ {formula} ]"
    value = exact(rules, question).value
    for limits in ({"method": "crude", "max_states": 0}, {"method": "zva"}):
        result = estimate(rules, question, paths=100_000, key=0, **limits)
        assert agrees(result, math.log10(value), math.sqrt(1 / value - 1)) and result.verdict == "ok"


def test_unbounded_g_and_a_lower_bound_alone():
    chain = Chain([[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]], variables={"s": np.arange(4)})
    assert exact(chain, "P=? [ G s!=3 ]").value == approx(2 / 3)
    assert exact(chain, "P=? [ F>=2 s=1 ]").value == approx(1 / 8)


def guess(state):
    return 0.1 ** (2.0 - jnp.maximum(state["x"], state["y"]))


@pytest.mark.parametrize(
    ("scheme", "max_states"),
    [
        ({"method": "sfb", "options": {"rho": 0.8}}, 0),
        ({"method": "bfb"}, 0),
        ({"method": "bfb"}, 100),
        slow({"method": "bfb", "options": {"level": "max(x, y)"}}, 0),
        slow({"method": "uniform"}, 0),
        ({"proposal": ValueFunction(guess)}, 0),
    ],
)
@pytest.mark.exhaustive_after(1)
@pytest.mark.usefixtures("unsearched")
@pytest.mark.slow
def test_sampled_moments_agree_with_exact_ones_and_not_with_another_proposals(scheme, max_states):
    model = example("hidden-path.pm", eps=0.1)
    result = estimate(model, CYCLE, paths=10**6, key=0, max_states=max_states, **scheme)
    assert result.states_enumerated == (8 if max_states else 0)

    def errors(**scheme):
        moments = exact(model, CYCLE, moments=[1, 2, 4], **scheme).moments
        for order, sampled in ((1, result.estimate), (2, result.relative_moments[2] * result.estimate**2)):
            yield abs(sampled - moments[order].value) / math.sqrt(
                (moments[2 * order].value - moments[order].value ** 2) / 1e6
            )

    assert max(errors(**scheme)) < SIGMAS < max(errors(method="sfb", options={"rho": 0.3}))


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.slow
def test_sfb_is_not_called_ok_where_it_misses_half_the_probability(max_states):
    result = estimate(example("hidden-path.pm", eps=1e-8), CYCLE, method="sfb", max_states=max_states, key=0, paths=1e4)
    assert result.interval[1] < 1.2e-16 and result.verdict != "ok"


def test_bfb_bounds_the_error_where_sfb_does_not():
    sfb, bfb = (
        [exact(example("hidden-path.pm", eps=eps), CYCLE, method=method).rel_error_per_path for eps in (1e-4, 1e-8)]
        for method in ("sfb", "bfb")
    )
    assert sfb[1] > 90 * sfb[0] and bfb[1] < 1.01 * bfb[0]


@pytest.mark.parametrize(
    ("name", "const", "question"),
    [
        ("mm1b.pm", {"b": 8, "eps": 0.01}, 'P=? [ F "full" ]'),
        ("tandem-overflow.sm", {"N": 8}, 'P=? [ !"empty" U "overflow" ]'),
        ("six-types.sm", {"eps": 1e-3}, CYCLE),
        ("third-moment.pm", {"eps": 0.01}, CYCLE),
        ("mission-2d.sm", {"eps": 1e-3}, 'P=? [ X (x+y>0 U "down") ]'),
    ],
)
def test_the_default_rule_finds_the_failures(name, const, question):
    crude, biased = (exact(example(name, **const), question, method=m, moments=[]) for m in ("crude", "bfb"))
    assert biased.rel_error_per_path < crude.rel_error_per_path / 4


def test_components_that_count_down_fail_downward():
    rules = Rules("ctmc")
    working = rules.variable("working", 0, 4, initial=4)
    rules.command(working > 0, (1e-4 * working, {working: working - 1}))
    rules.command(working < 4, (1, {working: working + 1}))
    assert exact(rules, "P=? [ X (working<4 U working=0) ]", method="sfb").rel_error_per_path < 3


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_an_action_that_multiplies_out_to_many_transitions():
    rules = Rules("dtmc")
    dice = [rules.variable(f"d{i}", 0, 3) for i in range(3)]
    for die in dice:
        rules.command(die == 0, *((face / 6, {die: face}) for face in (1, 2, 3)), action="roll", module=f"die{id(die)}")
    question, value = "P=? [ F d0=1 & d1=2 & d2=3 ]", 1 / 36
    assert exact(rules, question).value == approx(value)
    assert agrees(
        estimate(rules, question, method="uniform", max_states=0, paths=1e5, key=0), math.log10(value), 26**0.5
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_zva_on_six_types():
    errors = []
    for case in (case for case in REFERENCE["chains"] if case["model"] == "six-types.sm"):
        result = estimate(example("six-types.sm", **case["const"]), CYCLE, method="zva", paths=10**6, key=0)
        assert agrees(result, math.log10(case["value"]), 0.1) and result.states_enumerated < 4000
        errors.append(result.rel_error_per_path)
    assert errors[1] < errors[0] < 0.1


def test_zva_sees_through_a_cycle_of_high_probability():
    # The likeliest single path leaves the cycle at once, and carries a ten-thousandth of the probability.
    rules, eps = Rules("ctmc"), 1e-4
    s = rules.variable("s", 0, 4)
    rules.command(s == 0, (1, {s: 4}), (eps, {s: 1}), (eps**2, {s: 3}))
    rules.command(s == 1, (1, {s: 2}), (eps, {s: 4}))
    rules.command(s == 2, (1, {s: 1}), (eps, {s: 3}))
    result = estimate(rules, "P=? [ F s=3 ]", method="zva", paths=200, key=0)
    assert (
        result.estimate == approx((eps / (2 + eps) + eps**2) / (1 + eps + eps**2)) and result.rel_error_per_path < 1e-6
    )


@pytest.mark.slow
def test_zva_stays_unbiased_when_it_runs_out_of_states():
    model = example("six-types.sm", eps=0.02)
    result, value = estimate(model, CYCLE, method="zva", max_states=200, paths=10**6, key=0), exact(model, CYCLE).value
    assert result.states_enumerated <= 200 and agrees(result, math.log10(value), math.sqrt(1 / value))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_tabular_methods_work_on_rules():
    model, value = example("tandem-overflow.sm", N=25), math.log10(4.042995547782238e-15)
    for method in ("auto", "ce"):
        result = estimate(model, 'P=? [ !"empty" U "overflow" ]', method=method, key=0)
        assert agrees(result, value, result.exact["rel_error_per_path"]) and result.states_enumerated == 350
    with pytest.raises(jaxrare.LimitError, match="bfb"):
        estimate(model, 'P=? [ F "overflow" ]', method="vm", max_states=0, key=0)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_changing_a_constant_compiles_nothing_and_chunks_change_nothing():
    def run(eps, **settings):
        return estimate(
            example("mm1b.pm", b=5, eps=eps),
            'P=? [ F "full" ]',
            method="sfb",
            max_states=0,
            paths=5000,
            key=0,
            **settings,
        )

    run(0.2)
    with compilations() as compiled:
        whole = run(0.013)
    assert not compiled
    assert run(0.013, chunk_size=700, devices=jax.devices()[:1]).estimate == approx(whole.estimate)


def test_the_rule_kernel_lowers_for_cuda():
    model = example("six-types.sm", eps=1e-3)
    sampler = rule_sampler(model, question_of(model, CYCLE), named_sampling(model, "bfb"))
    kernel = jax.jit(
        lambda sampler, words: run_range(sampler, Moments(), words, 0, 10**6, 1000, shape_for("cuda", None))
    )
    with jax.enable_x64():
        exported = jax.export.export(jax.jit(lambda words: kernel(sampler, words)[1].mean), platforms=["cuda"])
        assert "stablehlo.while" in exported(np.zeros(2, np.uint32)).mlir_module()


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.parametrize(
    ("kind", "command", "message"),
    [
        ("ctmc", "[] x=3 -> (x'=x+3);", "sets x to 6, outside its range 0..5"),
        ("ctmc", "[] x=3 -> 1-x : (x'=5);", r"a rate is -2 \(negative\)"),
        ("dtmc", "[] x=3 -> x/10 : (x'=5) + 0.5 : (x'=0);", "sum to 0.8, not to 1"),
    ],
)
@pytest.mark.slow_after_first
def test_faults_met_during_a_run_name_the_command_and_the_state(tmp_path, kind, command, message, max_states):
    (tmp_path / "m.sm").write_text(f"{kind}\nmodule m x:[0..5];\n[] x<3 -> (x'=x+1);\n{command}\nendmodule")
    with pytest.raises(InputError, match=rf"m.sm, line 4, command \[\] of m: in the state \(x=3\), .*{message}"):
        estimate(tmp_path / "m.sm", "P=? [ F x=5 ]", method="crude", max_states=max_states, paths=100, key=0)


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.slow
def test_a_value_function_without_support_is_refused(max_states):
    with pytest.raises(InputError, match="value function"):
        proposal = ValueFunction(lambda state: state["x"])
        estimate(example("hidden-path.pm", eps=0.1), CYCLE, proposal=proposal, max_states=max_states, paths=100, key=0)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_a_study_of_a_file():
    arguments = {"sweep": {"eps": [0.1, 1e-6]}, "replications": 2, "key": 0, "method": "bfb"}
    listed, direct = (jaxrare.study(EXAMPLES / "hidden-path.pm", CYCLE, max_states=n, **arguments) for n in (100, 0))
    np.testing.assert_allclose(direct.arrays["rel_error_per_path"], listed.arrays["rel_error_per_path"], rtol=0.3)


def test_python_conditions_cannot_be_used_as_truth_values():
    x = Rules("dtmc").variable("x", 0, 3)
    with pytest.raises(InputError, match="where"):
        0 < x < 2  # noqa: B015


def test_the_builder_gives_the_six_type_system():
    numbers = zip((5, 4, 6, 3, 7, 5), (2.5, 1, 5, 3, 1, 5), (1, 1.5, 1, 2, 1, 1.5), strict=True)
    kinds = [Component(f"f{i}", *each, repairers=1) for i, each in enumerate(numbers)]
    system = reliable_system(
        kinds, lambda failed: sum((failed[k.name] == k.count).where(1, 0) for k in kinds) > 0, eps=1e-3
    )
    assert exact(system).value == approx(4.965738493973343e-07)


def test_propagation_groups_priorities_and_state_dependent_rates():
    kinds = [
        Component("a", 3, 2, 5, group=2, propagation=[(0.25, {"b": 2})]),
        Component("b", 3, lambda failed: 1 + failed["a"], 7, order=2, active=1, priority=1),
    ]
    chain = jaxrare.enumerate_states(reliable_system(kinds, lambda failed: failed["a"] == 3, eps=0.1, repairers=2))
    states = list(zip(chain.variables["a"].tolist(), chain.variables["b"].tolist(), strict=True))
    for state, rates in {
        (1, 0): {(2, 0): 0.3, (2, 2): 0.1, (1, 1): 0.02},
        (2, 1): {(3, 1): 0.15, (3, 3): 0.05, (2, 2): 0.03, (2, 0): 7, (0, 1): 5},
        (2, 3): {(3, 3): 0.2, (2, 2): 14},
    }.items():
        row = chain.matrix[[states.index(state)]].toarray()[0]
        assert {states[j]: row[j] * sum(rates.values()) for j in np.flatnonzero(row)} == approx(rates)
