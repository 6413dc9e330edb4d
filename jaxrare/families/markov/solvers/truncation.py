"""A model without bounds: ever larger parts are solved, until the rest does not matter."""

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.analysis.exploration import CUT, growing_chains
from jaxrare.families.markov.expressions.expression import Expr, constant
from jaxrare.families.markov.expressions.ranges import Range, ranges_of
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import is_bounded
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.questions.long_run import LongRun, closed_classes
from jaxrare.families.markov.questions.measures import Earning, Later, LongRunReward, Measure, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import as_reward
from jaxrare.families.markov.solvers.endless import has_nothing_new_beyond, reflected
from jaxrare.families.markov.solvers.timed.ticks import TOLERANCE
from jaxrare.numerics.logs import ZERO, log, scientific
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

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
