"""Adaptive multilevel splitting in Numba (Bréhier, Gazeau, Goudenège, Lelièvre and Rousset, 2016), on all cores.

Arguments: the model, and the seconds to run for. Prints the seconds before and of sampling, and the estimates.
"""

import json
import math
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

STARTED = time.perf_counter()

import numba  # noqa: E402
import numpy as np  # noqa: E402

REPLICAS, KILLED, MOST_RECORDS = 1000, 100, 1000


# A state is two numbers, of which the first is the score.
@numba.njit(inline="always")
def well(x, y, random):
    return x - 0.04 * x * (x * x - 1) + math.sqrt(0.001) * random.standard_normal(), y


@numba.njit(inline="always")
def channels(x, y, random):
    ring = 8 * (x * x + y * y - 1)
    x, y = x - 0.02 * ring * x, y - 0.02 * (ring * y + 2 * y + 0.09 * y * y)
    return x + 0.04 * random.standard_normal(), y + 0.04 * random.standard_normal()


@numba.njit(inline="always")
def volatility(loss, log_variance, random):
    log_variance = 0.9 * log_variance + 0.25 * random.standard_normal()
    return loss + math.exp(log_variance / 2) * random.standard_normal(), log_variance


STEP, START, ABOVE, AVOIDED, STEPS, AT_END = {
    "well": (well, -0.9, 1.0, -1.0, math.inf, False),
    "channels": (channels, -1.0, 0.8, -math.inf, 400, False),
    "volatility": (volatility, 0.0, 70.0, -math.inf, 60, True),
}[sys.argv[1]]


@numba.njit
def finish(records, random):
    """From the first record. Keeps each state with a new highest score; gives their number, and whether it hit."""
    (x, y, steps), count = records[0], 1
    while steps < STEPS and x > AVOIDED and (AT_END or x < ABOVE):
        (x, y), steps = STEP(x, y, random), steps + 1
        if x > records[count - 1, 0]:
            records[count, 0], records[count, 1], records[count, 2] = x, y, steps
            count += 1
    return count, x >= ABOVE


@numba.njit(nogil=True)
def estimate(random):
    records, levels = np.empty((REPLICAS, MOST_RECORDS, 3)), np.empty(REPLICAS)
    hits, killed, weight = np.empty(REPLICAS), np.arange(REPLICAS), 1.0
    records[:, 0] = np.array([START, 0.0, 0.0])
    while True:
        for each in killed:
            count, hits[each] = finish(records[each], random)
            levels[each] = records[each, count - 1, 0]
        level = np.partition(levels, KILLED - 1)[KILLED - 1]
        killed, kept = np.flatnonzero(levels <= level), np.flatnonzero(levels > level)
        if level >= ABOVE or not len(kept):
            return weight * hits.mean()
        weight *= len(kept) / REPLICAS
        for each in killed:
            parent, record = kept[int(random.random() * len(kept))], 0
            while records[parent, record, 0] <= level:
                record += 1
            records[each, 0] = records[parent, record]


def estimates_until(deadline, seed):
    random, found = np.random.default_rng(seed), []
    while time.perf_counter() < deadline:
        found.append(estimate(random))
    return found


if __name__ == "__main__":
    estimate.compile((numba.typeof(np.random.default_rng()),))
    ready, cores = time.perf_counter(), len(os.sched_getaffinity(0))
    with ThreadPoolExecutor(cores) as pool:
        found = list(pool.map(estimates_until, [ready + float(sys.argv[2])] * cores, range(cores)))
    print(json.dumps([ready - STARTED, time.perf_counter() - ready, np.concatenate(found).tolist()]))
