"""A time bound on a model without bounds: ever larger parts are solved, until the rest does not matter."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.expressions import Expr, constant
from jaxrare.models.questions.measures import Later, Measure, RewardAt, RewardUpTo
from jaxrare.models.questions.supports import size_of
from jaxrare.models.rules.exploration import CUT, growing_chains
from jaxrare.models.rules.rules import Rules, is_bounded
from jaxrare.models.totals import checked_rewards
from jaxrare.numerics.logs import ZERO, log, scientific
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.timed.ticks import TOLERANCE

TRUNCATION, _FLOOR = 1e-9, 1e-200
# Rewards beyond the cut are taken to be at most this many times the largest before it.
_REWARD_MARGIN = 1e3
# A cut is about to be enough if this many times its last gain would do.
_HOPE = 4
# A part that is cut at so few states grows along a line. It gets this much more work, since its paths are long, and
# slow to sample and to check.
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
    if isinstance(model, Chain) or model.type != "ctmc" or is_bounded(model):
        return False
    return isinstance(measure, Later | RewardAt) or getattr(measure, "time", None) is not None


def truncated(
    rules: Rules, measure: Measure, solve: Solve, max_states: int, budget: Budget, if_hopeful: float
) -> Truncated:
    """The `budget` gets more work, once, `if_hopeful`: when the part that is cut off is about to be small enough."""
    logs = errors = np.array([ZERO])
    excess, if_narrow, growth = math.inf, _NARROW_WORK, _GROWTH
    parts = growing_chains(rules, _ends(measure), max_states, budget, lambda: growth)
    try:
        for chain in parts:
            cut = chain.mask(CUT)
            if is_narrow := cut.sum() <= _NARROW:
                budget.work, if_narrow = budget.work + if_narrow, 0
            logs = solve(chain, measure, budget)
            if not cut.any():
                return Truncated(chain, logs, 0.0)
            reaching = solve(_with_a_floor(chain, logs), _reaching_the_cut(measure), budget)
            errors = reaching + _log_most_at_stake(chain, measure)
            growth = _LAST_GROWTH if is_narrow and reaching.max() < math.log(0.5) else _GROWTH
            with np.errstate(invalid="ignore"):
                share = float(np.where(errors == ZERO, ZERO, errors - logs).max())
            before, excess = excess, share - math.log(TRUNCATION)
            if excess <= 0:
                return Truncated(chain, logs, max(math.exp(share), TOLERANCE) if logs.max() > ZERO else 0.0)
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


def _log_most_at_stake(chain: Chain, measure: Measure) -> float:
    """What a path can gain or lose by coming to the cut."""
    if not isinstance(measure, RewardAt | RewardUpTo):
        return 0.0
    assert measure.time is not None
    largest = max(float(checked_rewards(chain, measure.reward).max()), size_of(measure.reward))
    return float(log(_REWARD_MARGIN * largest * (measure.time if isinstance(measure, RewardUpTo) else 1)))


def _what_is_known(measure: Measure, logs: np.ndarray, errors: np.ndarray) -> str:
    known = ""
    if isinstance(measure, Reach) and not measure.weak and len(logs) == 1 and logs[0] > ZERO:
        low, high = scientific(logs[0]), scientific(min(np.logaddexp(logs[0], errors[0]), 0))
        known = f" The part that was solved puts the value between {low} and {high}."
    return (
        f"{known} The model has unbounded variables, and paths reach too many states in that time. Use `estimate`, "
        "which needs no list of them; or bound the variables, or ask about a shorter time. A larger "
        "--max-states also lets it try for longer."
    )
