"""The exact answer to any question from each of several states."""

import math

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, window_of
from jaxrare.models.chains.problem import Problem, reachable, reduce_chain
from jaxrare.models.long_run import LongRun
from jaxrare.models.questions.measures import Later, LongRunReward, Measure, RewardAt, RewardUpTo
from jaxrare.models.questions.starts import with_starts
from jaxrare.models.status import HIT
from jaxrare.models.totals import Total, checked_rewards, is_plain_sum, reduce_total
from jaxrare.numerics.logs import ZERO, log
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.bounded import log_bounded_probabilities
from jaxrare.solvers.moments import log_probabilities
from jaxrare.solvers.steady import log_class_averages
from jaxrare.solvers.timed.transient import log_earned_within, log_expected_at
from jaxrare.solvers.timed.uniformisation import log_timed
from jaxrare.solvers.totals import log_totals

# Values down to the first are accurate in plain floats. An answer above the second cannot depend on smaller ones.
_FLOOR, _CLEAR_OF_THE_FLOOR = math.log(1e-255), math.log(1e-240)


def log_values_from(chain: Chain, measure: Measure, wanted: np.ndarray, budget: Budget) -> np.ndarray:
    """A log for every state, which may be infinite. Only those of the `wanted` states, a mask, have a meaning."""
    if isinstance(measure, Reach | Later):
        logs = _event(chain, measure, wanted, budget, _FLOOR)
        if chain.type == "ctmc" and logs[wanted].min() < _CLEAR_OF_THE_FLOOR:
            logs = _event(chain, measure, wanted, budget, ZERO)
        return np.minimum(logs, 0)
    if isinstance(measure, Total):
        return _total(chain, measure, wanted, budget)
    if isinstance(measure, LongRun):
        return np.minimum(_long_run(chain, chain.mask(measure.states).astype(float), wanted, budget), 0)
    rewards = checked_rewards(chain, measure.reward)
    if isinstance(measure, RewardAt):
        return log_expected_at(chain, log(rewards), np.ones(chain.states, bool), measure.time, wanted, budget)
    if isinstance(measure, LongRunReward):
        return _long_run(chain, rewards, wanted, budget)
    assert isinstance(measure, RewardUpTo)
    if measure.time is None:
        return _for_ever(chain, rewards, wanted, budget)
    return log_earned_within(chain, rewards, measure.time, wanted, budget)


def _started(chain: Chain, wanted: np.ndarray) -> Chain:
    return with_starts(chain, np.flatnonzero(wanted))


def _by_state(problem: Problem, row_values: np.ndarray) -> np.ndarray:
    """For the states that the problem can start in."""
    logs = np.full(problem.chain.states, ZERO)
    if not problem.random_start:
        logs[problem.states[0]] = row_values[0]
        return logs
    successor, destination = problem.successor[: problem.offsets[1]], problem.destination[: problem.offsets[1]]
    logs[destination[successor >= 0]] = row_values[successor[successor >= 0]]
    logs[destination[successor == -HIT]] = 0.0 if problem.reward is None else ZERO
    return logs


def _reach(chain: Chain, reach: Reach, wanted: np.ndarray, budget: Budget, floor: float) -> np.ndarray:
    if window_of(reach)[1] is not None:
        return log_bounded_probabilities(chain, reach, budget)
    problem = reduce_chain(_started(chain, wanted), reach)
    if not problem.rows:
        return np.full(chain.states, ZERO)
    if problem.certain:
        return _by_state(problem, np.zeros(problem.rows))
    if problem.timing is None:
        return _by_state(problem, log_probabilities(problem, budget))
    return _by_state(problem, log_timed(problem, np.array([problem.timing.horizon]), budget, floor)[0])


def _event(chain: Chain, event: Reach | Later, wanted: np.ndarray, budget: Budget, floor: float) -> np.ndarray:
    if isinstance(event, Reach):
        return _reach(chain, event, wanted, budget, floor)
    hold = chain.mask(event.hold)
    afterward = _reach(chain, event.then, np.ones(chain.states, bool), budget, floor)
    logs = log_expected_at(chain, afterward, hold, event.time, wanted, budget)
    if not event.escapes:
        return logs
    leaving = Reach(~hold, time=event.time) if chain.type == "ctmc" else Reach(~hold, steps=int(event.time) - 1)
    return np.logaddexp(logs, _reach(chain, leaving, wanted, budget, floor))


def _leading_to(chain: Chain, states: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    entries = chain.matrix.tocoo()
    usable = slice(None) if through is None else through[entries.row]
    return reachable(chain.states, entries.col[usable], entries.row[usable], np.flatnonzero(states))


def _total(chain: Chain, total: Total, wanted: np.ndarray, budget: Budget) -> np.ndarray:
    if is_plain_sum(total) and chain.type == "dtmc":
        return log_earned_within(chain, checked_rewards(chain, total.reward), total.steps or 0, wanted, budget)
    endless = np.zeros(chain.states, bool)
    if total.steps is None:
        until = chain.mask(total.until)
        endless = _leading_to(chain, ~_leading_to(chain, until), through=~until)
    if not np.any(wanted & ~endless):
        return np.full(chain.states, np.inf)
    problem = reduce_total(_started(chain, wanted & ~endless), total)
    return np.where(endless, np.inf, _by_state(problem, log_totals(problem, budget)))


def _for_ever(chain: Chain, rewards: np.ndarray, wanted: np.ndarray, budget: Budget) -> np.ndarray:
    """The sum ends where nothing more can be earned. A closed class that earns never gets there."""
    return _total(chain, Total(rewards, until=~_leading_to(chain, rewards > 0), over="time"), wanted, budget)


def _long_run(chain: Chain, rewards: np.ndarray, wanted: np.ndarray, budget: Budget) -> np.ndarray:
    closed, logs = log_class_averages(_started(chain, wanted), rewards, budget)
    if (top := logs.max()) == ZERO or np.all(logs[closed] == top):
        return np.full(chain.states, top)
    entering = Total(np.exp(logs - top), until=closed, over="states entered")
    return np.where(closed, logs, top + _total(chain, entering, wanted, budget))
