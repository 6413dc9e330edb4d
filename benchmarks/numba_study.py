"""Ridder and Tuffin's study as one would write it in Numba. Prints the median exact error per path at each ε.

Arguments: the values of ε between commas, and the replications.
"""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

B, ITERATIONS, PATHS, FINAL_PATHS = 20, 3, 100_000, 1000


@numba.njit(nogil=True, inline="always")
def rotate(x, bits):
    return (x << np.uint64(bits)) | (x >> np.uint64(64 - bits))


@numba.njit(nogil=True)
def sample(eps, up, paths, seed):
    """The sum of the weights, and their sums over each state's steps down and up. The generator is xoshiro256++."""
    s0, s1, s2, s3 = seed
    limit, ratio = (up * 2.0**53).astype(np.uint64), np.ones(2 * B)
    for state in range(1, B):
        ratio[2 * state] = (1 - eps) / max(1 - up[state], 1e-300)
        ratio[2 * state + 1] = eps / max(up[state], 1e-300)
    counts, tape, total = np.zeros(2 * B), np.zeros(10**6, np.uint8), 0.0
    for _ in range(paths):
        state, weight, steps = 1, 1.0, 0
        while 0 < state < B and steps < len(tape):
            bits, shifted = rotate(s0 + s3, 23) + s0, s1 << np.uint64(17)
            s2, s3 = s2 ^ s0, s3 ^ s1
            s0, s1, s2, s3 = s0 ^ s3, s1 ^ s2, s2 ^ shifted, rotate(s3, 45)
            rises = np.int64((bits >> np.uint64(11)) < limit[np.uint64(state)])
            entry = np.uint64(2 * state + rises)
            weight *= ratio[entry]
            tape[np.uint64(steps)] = entry
            state, steps = state + 2 * rises - 1, steps + 1
        if state == B:
            total += weight
            for step in range(steps):
                counts[tape[step]] += weight
    return total, counts


def exact_error(eps, up):
    """Infinite if support was lost."""
    if np.any(up[2:] == 1):
        return np.inf
    up, rising, falling = up[1:], np.full(B - 1, eps), np.full(B - 1, 1 - eps)
    moments = []
    for above, below in ((rising, falling), (eps**2 / up, (1 - eps) ** 2 / np.maximum(1 - up, 1e-300))):
        ratio, moment = 0.0, 1.0
        for a, b in zip(above, below, strict=True):
            ratio = a / (1 - b * ratio)
            moment *= ratio
        moments.append(moment)
    return max(moments[1] / moments[0] ** 2 - 1, 0) ** 0.5


def replication(eps, number):
    seeds = (
        np.random.SeedSequence([number, round(1 / eps)]).generate_state(4 * ITERATIONS + 4, np.uint64).reshape(-1, 4)
    )
    up = np.full(B, 0.5)
    for seed in seeds[:-1]:
        down_up = sample(eps, up, PATHS, seed)[1].reshape(B, 2)
        up = np.divide(down_up[:, 1], down_up.sum(axis=1), out=up, where=down_up.any(axis=1))
    sample(eps, up, FINAL_PATHS, seeds[-1])
    return exact_error(eps, up)


if __name__ == "__main__":
    values, replications = [float(text) for text in sys.argv[1].split(",")], int(sys.argv[2])
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        errors = [list(pool.map(replication, [eps] * replications, range(replications))) for eps in values]
    print(json.dumps([float(np.median(row)) for row in errors]))
