"""Expectations at a time, and up to a time. No term is negative, so tiny values keep their relative accuracy.

Each function gives a log for every state. Those of the `wanted` states, a mask, are accurate.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.problem import reachable
from jaxrare.families.markov.solvers.uniformisation import (
    LONG,
    SAFE,
    SOLVING,
    TINY,
    TOLERANCE,
    Floats,
    Logs,
    Ticks,
    log_hit_chances,
    stepped_or_squared,
    ticks_among,
)
from jaxrare.numerics.logs import ZERO, log, log_poisson, log_tail_bound
from jaxrare.runtime.budget import Budget

# The chance of ever collecting a reward, where that stands in for earning it. It is also the relative error made.
_COLLECTING = 1e-13
_BLOCK = 32


def _on_the_way(chain: Chain, wanted: np.ndarray, hold: np.ndarray, paying: np.ndarray) -> np.ndarray:
    """The states on a path within `hold` from a wanted state to a paying one."""
    entries = chain.matrix.tocoo()
    inside = hold[entries.row] & hold[entries.col]
    edges = entries.row[inside], entries.col[inside]
    after = reachable(chain.states, *edges, np.flatnonzero(wanted & hold))
    return after & reachable(chain.states, *edges[::-1], np.flatnonzero(paying & hold))


def log_expected_at(
    chain: Chain, log_final: np.ndarray, hold: np.ndarray, time: float, wanted: np.ndarray, budget: Budget
) -> np.ndarray:
    """Of the final value of the state at that time, on the paths that `hold` before it."""
    if time == 0 or log_final.max() == ZERO:
        return log_final
    top, logs = log_final.max(), np.full(chain.states, ZERO)
    if chain.type == "dtmc":
        matrix = sparse.csr_array(sparse.diags_array(hold.astype(float)) @ chain.matrix)
        return top + _stepped(matrix, log_final - top, logs, int(time), wanted, budget)
    kept = _on_the_way(chain, wanted, hold, log_final > ZERO)
    if kept.any():
        ticks, final = ticks_among(chain, kept, wanted, time), log_final[kept] - top
        stepping = partial(_by_ticks, ticks, final, time)
        logs[kept] = top + stepped_or_squared(stepping, ticks, np.array([ticks.rate * time]), final, budget)[0]
    return logs


def log_earned_within(chain: Chain, rewards: np.ndarray, time: float, wanted: np.ndarray, budget: Budget) -> np.ndarray:
    top, logs = rewards.max(), np.full(chain.states, ZERO)
    if time == 0 or top == 0:
        return logs
    if chain.type == "dtmc":
        return math.log(top) + _stepped(chain.matrix, logs, log(rewards) - math.log(top), int(time), wanted, budget)
    kept = _on_the_way(chain, wanted, np.ones(chain.states, bool), rewards > 0)
    if kept.any():
        # A hit whose rate is in proportion to the reward, and so small that it takes no path away.
        ticks = ticks_among(chain, kept, wanted, time)
        ticks = replace(ticks, hit=rewards[kept] / top * (_COLLECTING / (ticks.rate * time)))
        scale = math.log(top) + math.log(time) - math.log(_COLLECTING)
        logs[kept] = scale + log_hit_chances(ticks, np.array([time]), budget)[0]
    return logs


def _stepped(
    matrix: sparse.csr_array, final: np.ndarray, earned: np.ndarray, steps: int, wanted: np.ndarray, budget: Budget
) -> np.ndarray:
    """Backward from the logs of the `final` values. Each step adds what is `earned`."""
    for numbers in (Floats(matrix), Logs(matrix)):
        values, gain = numbers.from_log(final), numbers.from_log(earned)
        for _ in range(steps):
            budget.spend(2 * numbers.work, SOLVING)
            values, before = numbers.add(numbers.advance(values), gain), values
            if np.array_equal(values, before):
                break
        logs = numbers.to_log(values)
        if logs[wanted].min() > SAFE:
            break
    return logs


def _by_ticks(ticks: Ticks, log_final: np.ndarray, time: float, budget: Budget) -> np.ndarray:
    logs = _tick_by_tick(ticks, log_final, time, Floats(ticks.matrix), budget)
    if ticks.watched(logs).min() <= SAFE:
        logs = _tick_by_tick(ticks, log_final, time, Logs(ticks.matrix), budget)
    return logs[None]


def _tick_by_tick(
    ticks: Ticks, log_final: np.ndarray, time: float, numbers: Floats | Logs, budget: Budget
) -> np.ndarray:
    """No final value is above 1."""
    size, mean, floats = len(log_final), ticks.rate * time, isinstance(numbers, Floats)
    least = math.log(TINY) if floats else ZERO
    values, alive, total = numbers.from_log(log_final), numbers.of(np.ones(size)), numbers.of(np.zeros((1, size)))
    block, count = np.empty((int(np.clip(4e6 // size, 4, _BLOCK)), size)), 0
    lasting = cache(partial(_log_lasting, ticks, time, budget))
    while True:
        may_end_early = mean > LONG and count < mean - 12 * math.sqrt(mean)
        tracks_the_living = may_end_early and ticks.miss.any()
        budget.spend(len(block) * (1 + tracks_the_living) * numbers.work, SOLVING)
        for index in range(len(block)):
            block[index], values = values, numbers.advance(values)
            alive = numbers.advance(alive) if tracks_the_living else alive
        log_weights, count = log_poisson(count + np.arange(len(block)), np.array([[mean]])), count + len(block)
        if log_weights.max() > least:
            total = numbers.mix(total, log_weights, block)
        for column in (values, alive) if floats else ():
            column[column < TINY] = 0  # Subnormal numbers are slow.
        if count > mean:
            logs = numbers.to_log(total[0])
            if log_tail_bound(count, mean) < max(ticks.watched(logs).min() + math.log(TOLERANCE), least):
                return logs
        elif may_end_early and (share := _settled(numbers.to_log(values), numbers.to_log(alive), floats)) is not None:
            # The terms so far are below their last Poisson weight each.
            before = float(log_weights.max()) + math.log(count)
            if before < share + ticks.watched(lasting()).min() + math.log(TOLERANCE):
                return share + lasting()


def _settled(values: np.ndarray, alive: np.ndarray, floats: bool) -> float | None:
    """The value of a path that is still under way, once that is the same from every state. It then stays so."""
    if floats and min(values.min(), alive.min()) < SAFE:
        return None
    shares = values - alive
    return float(shares.min()) if shares.max() <= shares.min() + 10 * TOLERANCE else None


def _log_lasting(ticks: Ticks, time: float, budget: Budget) -> np.ndarray:
    if not ticks.miss.any():
        return np.zeros(len(ticks.miss))
    return log_hit_chances(replace(ticks, weak=True), np.array([time]), budget)[0]
