"""The exact answer to any question about a listed chain, from its start or from each of several states."""

import math

import numpy as np

from jaxrare.families.markov.models.chain import Chain, Reach, window_of
from jaxrare.families.markov.models.origin import with_starts
from jaxrare.families.markov.models.problem import Outcomes, Problem, reachable, reduce_chain
from jaxrare.families.markov.questions.measures import Later, LongRunReward, Measure, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import LongRun, Total, checked_rewards, is_plain_sum, reduce_total
from jaxrare.families.markov.solvers.moments import log_class_averages, log_probabilities, log_totals
from jaxrare.families.markov.solvers.transient import log_earned_within, log_expected_at
from jaxrare.families.markov.solvers.uniformisation import log_timed
from jaxrare.numerics.logs import ZERO, log, log_group_sum
from jaxrare.paths.status import HIT
from jaxrare.runtime.budget import Budget

# Values down to the first are accurate in plain floats. An answer above the second cannot depend on smaller ones.
_FLOOR, _CLEAR_OF_THE_FLOOR = math.log(1e-255), math.log(1e-240)


def log_bounded_probabilities(chain: Chain, reach: Reach, budget: Budget) -> np.ndarray:
    """From each state. `reach` has a last step, and memory does not grow with it."""
    outcomes, entries = Outcomes(chain, reach), chain.matrix.tocoo()
    log_p, (first, last) = log(entries.data), window_of(reach)
    assert last is not None
    values, time = np.full(chain.states, ZERO), last
    while time >= 0:
        budget.spend(30 * (len(log_p) + chain.states) + 40_000)
        hit, stop = outcomes.at(time)
        onward = log_group_sum(log_p + values[entries.col], entries.row, chain.states)
        values, before = np.where(hit, 0.0, np.where(stop, ZERO, onward)), values
        # Once the values stand still, they do so until the rules change.
        time = (
            min(time - 1, max(first, 1)) if max(first, 1) < time < last and np.array_equal(values, before) else time - 1
        )
    return np.minimum(values, 0.0)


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


def log_values_of(problem: Problem, budget: Budget) -> np.ndarray:
    """The answer from each row."""
    if problem.timing is not None:
        return log_timed(problem, np.array([problem.timing.horizon]), budget)[0]
    return (log_probabilities if problem.reward is None else log_totals)(problem, budget)


def log_chain_value(chain: Chain, measure: Measure, budget: Budget) -> float:
    """From the chain's start. It may be infinite."""
    if isinstance(measure, Reach) and window_of(measure)[1] is None:
        # One value alone needs less accuracy in the other states.
        problem = reduce_chain(chain, measure)
        return float(log_values_of(problem, budget)[0] if problem.certain is None else log(problem.certain))
    starts = chain.start > 0
    logs = log_values_from(chain, measure, starts, budget)[starts]
    return float(logs[0] if np.all(logs == logs[0]) else np.logaddexp.reduce(log(chain.start[starts]) + logs))


def why_zero(chain: Chain, reach: Reach) -> list[str]:
    """A probability of exactly 0 often comes from a slip in the question."""
    if reach.weak:
        return []
    if not chain.mask(reach.target).any():
        return ["No state is a target, so the probability is exactly 0. Check the property and the labels."]
    if reach.ignore_at_start == "nothing" and chain.mask(reach.avoid)[chain.start > 0].all():
        return [
            "The chain starts in a state that the property avoids, so the probability is exactly 0. To ask for "
            'the target before a return to the start, write P=? [ X (!"a" U "b") ].'
        ]
    return []
