"""A model without bounds: ever larger parts are solved, until the rest does not matter.

For a reward, the bound allows for the largest that any state could have. In the long run the cut sends paths back, and
they are taken to spend at most 10,000 times as long beyond it as at it. So the part must hold both sides of every
comparison that has two, and far states along each variable and along all must drift back.
"""

import copy
import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.families.markov.analysis.exploration import CUT, Successors, growing_chains
from jaxrare.families.markov.expressions.expression import Expr, constant, names_in, nodes_of
from jaxrare.families.markov.expressions.operators import COMPARISONS
from jaxrare.families.markov.expressions.ranges import Range, ranges_of
from jaxrare.families.markov.models.chain import Chain, Reach, evaluate_on
from jaxrare.families.markov.models.origin import is_bounded
from jaxrare.families.markov.models.rules import Rules, actions_of, variables_of
from jaxrare.families.markov.models.transitions import change_of
from jaxrare.families.markov.questions.measures import Earning, Later, LongRunReward, Measure, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import LongRun, as_reward, closed_classes
from jaxrare.families.markov.solvers.uniformisation import TOLERANCE
from jaxrare.numerics.logs import ZERO, log, scientific
from jaxrare.numerics.rows import distinct_rows
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError

TRUNCATION, _FLOOR = 1e-9, 1e-200
# In the long run, paths are taken to spend at most this many times as long beyond the cut as at it.
_BEYOND = 1e4
# A cut is about to be enough if this many times its last gain would do.
_HOPE = 4
# A part that is cut at so few states grows along a line. Under a time bound it gets this much more work, since its
# paths are long, and slow to sample and to check.
_NARROW, _NARROW_WORK = 2, 1.6e10
# Once most paths stay within a line, the chance of its cut falls fast with its length.
_GROWTH, _LAST_GROWTH = 2.0, 1.3

Solve = Callable[[Chain, Measure, Budget], np.ndarray]


class Truncated(NamedTuple):
    """The true values differ by at most the share `error`."""

    chain: Chain
    log_values: np.ndarray
    error: float


def can_be_cut(model: Chain | Rules, measure: Measure) -> bool:
    if is_bounded(model):
        return False
    is_timed = isinstance(measure, Later | RewardAt) or getattr(measure, "time", None) is not None
    return _is_long_run(measure) or (is_timed and model.type == "ctmc")


def _is_long_run(measure: Measure) -> bool:
    return isinstance(measure, LongRun | LongRunReward)


def truncated(
    rules: Rules, measure: Measure, solve: Solve, max_states: int, budget: Budget, if_hopeful: float
) -> Truncated:
    """The `budget` gets more work, once, `if_hopeful`: when the part that is cut off is about to be small enough."""
    logs = errors = np.array([ZERO])
    excess, growth = math.inf, _GROWTH
    if_narrow = 0 if _is_long_run(measure) else _NARROW_WORK
    parts = growing_chains(rules, _ends(measure), max_states, budget, lambda: growth)
    at_stake, smaller = _log_most_at_stake(rules, measure), None
    try:
        for chain in parts:
            cut = chain.mask(CUT)
            if is_narrow := cut.sum() <= _NARROW:
                budget.work, if_narrow = budget.work + if_narrow, 0
            if not cut.any():
                return Truncated(chain, solve(chain, measure, budget), 0.0)
            if _is_long_run(measure):
                logs = solve(closed := reflected(chain), measure, budget)
                reaching = _log_beyond_in_the_long_run(closed, solve, budget)
            else:
                logs = solve(chain, measure, budget)
                reaching = solve(_with_a_floor(chain, logs - at_stake), _reaching_the_cut(measure), budget)
            errors = reaching + at_stake
            growth = _LAST_GROWTH if is_narrow and reaching.max() < math.log(0.5) else _GROWTH
            with np.errstate(invalid="ignore"):
                share = float(np.where(errors == ZERO, ZERO, errors - logs).max())
            before, excess = excess, share - math.log(TRUNCATION)
            if excess <= 0 and (
                not _is_long_run(measure) or (smaller and has_nothing_new_beyond(rules, chain, smaller))
            ):
                return Truncated(chain, logs, max(math.exp(share), TOLERANCE) if logs.max() > ZERO else 0.0)
            smaller = chain
            if excess < _HOPE * (before - excess) < math.inf:
                budget.work, if_hopeful = budget.work + if_hopeful, 0
    except LimitError as error:
        raise LimitError(f"{error}{_what_is_known(measure, logs, errors)}") from None
    raise AssertionError("The last part has no cut.")


def _ends(measure: Measure) -> Expr:
    if isinstance(measure, Reach):
        return measure.target | measure.avoid
    return ~measure.hold if isinstance(measure, Later) else constant(False)


def _with_a_floor(chain: Chain, logs: np.ndarray) -> Chain:
    """A chance of the cut that underflows is solved for again in logs. One of starting there keeps it in range."""
    if len(logs) > 1 or logs[0] < math.log(_FLOOR) / 2:
        return chain
    moved = copy.copy(chain)
    moved.start = np.maximum(chain.start, _FLOOR * chain.mask(CUT))
    return moved


def _reaching_the_cut(measure: Measure) -> Reach:
    """In time to matter."""
    assert isinstance(measure, Reach | Later | RewardAt | RewardUpTo) and measure.time is not None
    reaching = Reach(CUT, _ends(measure), ignore_at_start="nothing", time=measure.time)
    if isinstance(measure, Reach):
        return replace(reaching, ignore_at_start=measure.ignore_at_start)
    if isinstance(measure, Later):
        is_open = measure.then.time is None and measure.then.steps is None
        return replace(reaching, time=None if is_open else measure.time + (measure.then.time or 0))
    return reaching


def _log_beyond_in_the_long_run(closed: Chain, solve: Solve, budget: Budget) -> np.ndarray:
    """The share of time. A path that passes the cut on its way to a closed class might never have come back."""
    is_cut = closed.mask(CUT)
    is_passed = is_cut & (closed_classes(closed) < 0)
    staying = solve(closed, LongRun(is_cut), budget) + math.log(_BEYOND)
    return np.logaddexp(staying, solve(closed, Reach(is_passed, ignore_at_start="nothing"), budget))


def _log_most_at_stake(rules: Rules, measure: Measure) -> float:
    """What a path can gain or lose by coming to the cut: the largest reward of any state, listed or not."""
    if not isinstance(measure, Earning):
        return 0.0
    box = {name: Range(each.low, each.high) for name, each in variables_of(rules).items()}
    (rewards,) = ranges_of([as_reward(rules, measure.reward)], box)
    time = measure.time or 0 if isinstance(measure, RewardUpTo) else 1
    return float(log(np.clip(rewards.high, 0, sys.float_info.max)) + log(time))


def _what_is_known(measure: Measure, logs: np.ndarray, errors: np.ndarray) -> str:
    known = ""
    if isinstance(measure, Reach) and not measure.weak and len(logs) == 1 and logs[0] > ZERO:
        low, high = scientific(logs[0]), scientific(min(np.logaddexp(logs[0], errors[0]), 0))
        known = f" The part that was solved puts the value between {low} and {high}."
    if _is_long_run(measure):
        return (
            " The model has unbounded variables, and no part that could be solved holds its long run. It may grow "
            "without end. Use `estimate`, or bound the variables. A larger --max-states also lets it try for longer."
        )
    return (
        f"{known} The model has unbounded variables, and paths reach too many states in that time. Use `estimate`, "
        "which needs no list of them; or bound the variables, or ask about a shorter time. A larger "
        "--max-states also lets it try for longer."
    )


# The long run of a model without bounds, from a finite part whose cut sends a path back to where it came from.
#
# The part is enough if paths spend next to no time at its cut, and nothing new lies beyond it. A second mode or a trap
# out there would count in the long run however seldom it is reached.

# The drift is tried from this many states of the cut, at these distances in units of the part's own extent.
_PROBED_STATES, _DISTANCES = 32, np.geomspace(0.05, 1e5, 150)


def reflected(part: Chain) -> Chain:
    is_cut, moved = part.mask(CUT), copy.copy(part)
    inner = sparse.diags_array(1.0 * ~is_cut) @ part.matrix
    back = sparse.diags_array(1.0 * is_cut) @ (inner.T > 0)
    moved.matrix = sparse.csr_array(inner + sparse.diags_array(1 / np.maximum(back.sum(axis=1), 1)) @ back)
    moved.matrix.eliminate_zeros()
    moved.matrix.sort_indices()
    return moved


def has_nothing_new_beyond(rules: Rules, part: Chain, smaller: Chain) -> bool:
    """Beyond the cut, only the variables that have grown since the `smaller` part are taken to have other values."""
    growing = [name for name, x in part.variables.items() if np.ptp(1 * x) > np.ptp(1 * smaller.variables[name])]
    return bool(growing) and _has_every_case(rules, part, growing) and _drifts_back(rules, part, growing)


def _cases(rules: Rules) -> list[Expr]:
    """That a branch can be taken and changes a variable, for each of both; and each comparison and its opposite."""
    found, read = list[Expr](), list[Expr]()
    for modules in actions_of(rules).values():
        for command in itertools.chain(*modules.values()):
            rate = 1 if command.rate is None else command.rate
            for weight, updates in command.branches:
                is_taken = command.guard & (rate * weight > 0)
                found += [
                    is_taken & (change_of(variables_of(rules)[name].node, new) != 0) for name, new in updates.items()
                ]
                read += [command.guard, rate * weight, *updates.values()]
    comparisons = [node for node in nodes_of(read) if node.op in COMPARISONS]
    return found + comparisons + [~each for each in comparisons]


def _has_every_case(rules: Rules, part: Chain, growing: list[str]) -> bool:
    """Whether each case that can ever hold does so somewhere in the part."""
    variables, expanded = variables_of(rules), ~part.mask(CUT)
    settled = [name for name in variables if name not in growing]
    rows, _ = distinct_rows(np.column_stack([np.zeros(part.states, np.int32), *(part.variables[x] for x in settled)]))
    box = {name: Range(column, column) for name, column in zip(settled, rows.T[1:], strict=True)}
    box |= {name: Range(variables[name].low, variables[name].high) for name in growing}
    cases = [each for each in _cases(rules) if names_in(each) & set(growing)]
    return all(
        evaluate_on(part, case)[expanded].any()
        for case, possible in zip(cases, ranges_of(cases, box), strict=True)
        if np.any(possible.high)
    )


def _drifts_back(rules: Rules, part: Chain, growing: list[str]) -> bool:
    """Far states are tried, with one of the variables moved outward or with all. They must come back one by one.

    A variable comes back unless it is pushed outward more than inward, and more so than at the cut. That allows for a
    queue that grows in some of its phases.
    """
    variables, successors = variables_of(rules), Successors(rules)
    states = np.column_stack([part.variables[name] for name in variables]).astype(np.int64)
    cut = states[part.mask(CUT)]
    chosen = np.append(np.linspace(0, len(cut) - 1, _PROBED_STATES).astype(int), cut.argmax(axis=0))
    homes = np.repeat(cut[np.unique(chosen)], len(_DISTANCES), axis=0)
    outward = np.where(homes >= np.median(states, axis=0), 1, -1)
    steps = outward * np.ceil(np.resize(_DISTANCES, len(homes))[:, None] * np.ptp(states, axis=0)).astype(np.int64)
    low, high = np.array([(each.low, each.high) for each in variables.values()]).T
    # A step from the very end of an integer's range would be an error.
    farthest = np.clip(homes + steps, np.maximum(low, -(10**8)), np.minimum(high, 10**8))

    def push(at: np.ndarray) -> np.ndarray:
        source, after, chance = successors(at)
        moves = chance[:, None] * outward[source] * (after - at[source])
        out, back = np.zeros(at.shape), np.zeros(at.shape)
        np.add.at(out, source, np.maximum(moves, 0))
        np.add.at(back, source, np.maximum(-moves, 0))
        return np.divide(out, back, out=np.where(out > 0, math.inf, 0), where=back > 0)

    try:
        allowed = np.maximum(push(homes), 1) * (1 + 1e-9)
        for names in dict.fromkeys([*((name,) for name in growing), tuple(growing)]):
            far = np.where(np.isin(list(variables), names), farthest, homes)
            for _ in names:
                far = np.where(push(far) <= allowed, homes, far)
            if np.any(far != homes):
                return False
    except InputError:
        # The model may never get to such a state. A larger part will tell.
        return False
    return True
