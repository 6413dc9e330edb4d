"""Rules on arrays, what their transitions do to a formula, and what walkers tell. Nothing here is compiled."""

import operator
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from support import approx, seeds
from wide_models import buffers, calls, total, wearing

from jaxrare import InputError, LimitError, Reach, Rules, enumerate_states
from jaxrare.families.markov.analysis.arrays import array_rules
from jaxrare.families.markov.analysis.exploration import Successors, fired
from jaxrare.families.markov.analysis.features import MOST_FEATURES
from jaxrare.families.markov.analysis.listing import refuse_if_plainly_too_large
from jaxrare.families.markov.analysis.lookahead import lookahead
from jaxrare.families.markov.analysis.walkers import Walkers, crude_trial, drifts, size_of
from jaxrare.families.markov.expressions.expression import apply
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.families.markov.recurrence import mixed_states, recurrent_set
from jaxrare.numerics.rows import RowSums
from jaxrare.runtime.budget import NO_LIMIT, Budget


def tangled(seed):
    """Seven variables with resets, swaps, a shared formula and a synchronised action; and 40 of their states."""
    random, rules = np.random.default_rng(seed), Rules("ctmc")
    xs, flag = [rules.variable(f"x{number}", 0, 5) for number in range(6)], rules.variable("flag", initial=False)
    load = total(int(random.integers(1, 4)) * x for x in xs)
    for x in xs:
        y = xs[random.integers(6)]
        rules.command(x < 5, (random.random() * (1 + load), {x: x + 1}), (0.1, {flag: ~flag}))
        rules.command(flag & (x > 0), (1 / (1 + load), [{x: 0}, {x: x - 1}, {x: y, y: x}][random.integers(3)]))
    for module, x in enumerate(xs[:2]):
        rules.command(x > 1, (2.0, {x: x - 2}), (0.5, {x: apply("min", x + 1, 5)}), action="both", module=str(module))
    target = (load >= 40) | (flag & (xs[0] == 5) & (xs[1] / 2 > 1.2))
    avoid = reduce(operator.and_, (x <= 2 for x in xs[1:])) | (xs[0] - xs[5] == 4)
    return rules, Reach(target, avoid), np.vstack([random.integers(6, size=(6, 40)), random.integers(2, size=40)])


def taken(arrays, states):
    """Every enabled transition: its number, its source, its weight and where it leads."""
    weights = arrays.values(np, states).rows("weights", "float64")
    number, source = np.nonzero(weights)
    after, outside = arrays.after(arrays.values(np, states[:, source]), number)
    assert not outside.any()
    return number, source, weights[number, source], after


@given(seeds)
def test_arrays_have_the_transitions_of_the_straight_line_form(seed):
    rules, _, states = tangled(seed)
    successors = Successors(rules)
    one_by_one = map(np.concatenate, zip(*successors._by_branch(states.T), strict=True))
    _, source, weight, after = taken(array_rules(rules), states.astype(np.int32))
    sources, _, afters, weights = fired(rules, array_rules(rules), states.T)
    for wanted, *found in zip(one_by_one, (source, after.T, weight), (sources, afters, weights), strict=True):
        assert all(np.array_equal(each, wanted) for each in found)


@settings(max_examples=15)
@given(seeds)
def test_looking_ahead_agrees_with_going_there(seed):
    rules, reach, states = tangled(seed)
    ahead = lookahead("test", rules, reach, curved=True)
    number, source, _, after = taken(ahead.rules, states := states.astype(np.int32))
    here, there = (ahead.rules.values(np, each) for each in (states, after))
    assert ahead.disjuncts == 2
    for way in range(2):
        foreseen = ahead.own_gap(here, np.full(40, way))[1][number, source]
        found = ahead.own_gap(there, np.full(len(source), way))[0]
        assert foreseen == approx(found, rel=1e-4, abs=1e-4) and np.array_equal(foreseen == 0, found == 0)
    slopes = np.random.default_rng(seed).normal(size=(ahead.feature_count, 1))
    change = ahead.weighted_changes(here, ahead.feature_changes(here), slopes)[number, source]
    assert change == approx(slopes[:, 0] @ (ahead.features(there) - ahead.features(here)[:, source]), abs=1e-3)

    def holds(condition):
        return evaluate(condition, dict(zip(ahead.rules.structure.names, after, strict=True)), len(source))

    assert np.array_equal(ahead.is_blocked(here)[number, source], holds(reach.avoid & ~reach.target))
    credits = sum(ahead.credit(there, np.full(len(source), way)) for way in range(2))
    assert np.array_equal(credits, holds(reach.target))


@given(seeds)
def test_row_sums(seed):
    random = np.random.default_rng(seed)
    owner, values = random.integers(9, size=random.integers(1, 60)), random.integers(99, size=(60, 2))
    wanted = np.zeros((9, 2), int)
    np.add.at(wanted, owner, values[: len(owner)])
    assert np.array_equal(RowSums(owner, 9)(np, values[: len(owner)]), wanted)


def test_more_modules_make_no_more_operations_or_features():
    def sizes(cells):
        rules, reach, _ = wearing(cells, 5)
        ahead = lookahead("test", rules, with_conditions(rules, reach), curved=False)
        return len(ahead.rules.structure.program.stacks), ahead.feature_count

    assert sizes(30) == sizes(300) and sizes(300)[1] <= MOST_FEATURES


@pytest.mark.parametrize("new", [lambda x: x + 1, lambda x: (x + 1) * 2**31, lambda x: x - 2**31 + 1])
def test_a_wide_model_names_the_command_that_leaves_a_range(new):
    rules, _, _ = wearing(20, 5)
    x = rules.variable("x", 0, 0)
    rules.command(True, (1.0, {x: new(x)}))
    with pytest.raises(InputError, match=r"command 21.*it sets x to"):
        enumerate_states(rules)


def walkers_of(rules, reach):
    return Walkers(rules, with_conditions(rules, reach), np.random.default_rng(0))


def test_a_model_is_refused_only_if_it_is_plainly_too_large():
    rules, reach, _ = wearing(40, 30)
    with pytest.raises(LimitError, match="more than 200,000 states"):
        refuse_if_plainly_too_large(rules, reach, 200_000, np.inf)
    with pytest.raises(LimitError, match="would take too long"):
        refuse_if_plainly_too_large(rules, reach, 10**12, 5e9)
    # Its ranges allow 1e9 states, of which the question needs 47³.
    rules, _ = calls([1.0] * 3)
    reach = Reach(reduce(operator.or_, (variable.node >= 47 for variable in rules._variables.values())))
    refuse_if_plainly_too_large(rules, reach, 2_000_000, 5e9)
    assert 1000 < size_of(walkers_of(rules, reach), 1e9).states < 2 * 47**3


def test_the_crude_trial_counts_hits_as_the_model_does():
    rules, reach, value = wearing(10, 2, time=1.5)
    walkers = walkers_of(rules, reach)
    paths, hits, *_ = crude_trial(walkers, NO_LIMIT)
    assert abs(hits - paths * value) < 4.5 * np.sqrt(paths * value) and hits > 30


def test_wear_drifts_and_a_queue_does_not():
    wear, queue = walkers_of(*wearing(30, 30, 2)[:2]), walkers_of(*buffers([(30, 0.3, 1.0)] * 2, 100)[:2])
    assert drifts(wear) and not drifts(queue)


def test_the_rate_of_leaving_a_recurrent_set():
    rules, number = calls([9.0])
    recurrent = recurrent_set(rules, number >= 40, mixed_states(rules, np.array([0, 1]), Budget()))
    inside = np.flatnonzero(evaluate(recurrent.home, {"c0": np.arange(40)}, 40))
    law = np.cumprod(np.append(np.exp(-9), 9 / np.arange(1, 40)))
    states, weights = recurrent.exits(4000, np.random.default_rng(0))
    rates_out = np.where(states[0] == inside[-1], 9, states[0])
    wanted = 9 * law[inside[-1]] + inside[0] * law[inside[0]]
    assert np.mean(weights * rates_out / (9 + states[0])) == approx(wanted, rel=0.15) and not recurrent.is_usual


def test_a_slow_mode_is_no_sign_of_mixing():
    # Paths from the start would agree among themselves, and never see the mode that holds half of the time.
    rules, _ = calls([9.0])
    mode = rules.variable("mode", initial=False)
    rules.command(True, (1e-7, {mode: ~mode}))
    with pytest.raises(LimitError, match="forget its start"):
        mixed_states(rules, np.array([0, 1]), Budget(5e8))
