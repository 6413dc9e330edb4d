"""The library `particles`, with the potentials exp(tilt × the score's rise) of Del Moral and Garnier (2005).

Its arguments and its output are those of `numba_ams.py`. It needs NumPy 1, and so a Python of its own.
"""

import json
import os
import sys
import time
from multiprocessing import Pool

STARTED = time.perf_counter()

import numpy as np  # noqa: E402
import particles  # noqa: E402

SIZE = 10_000


def well(x, y):
    return x - 0.04 * x * (x * x - 1) + 0.001**0.5 * np.random.standard_normal(len(x)), y


def channels(x, y):
    ring, noise = 8 * (x * x + y * y - 1), 0.04 * np.random.standard_normal((2, len(x)))
    return x - 0.02 * ring * x + noise[0], y - 0.02 * (ring * y + 2 * y + 0.09 * y * y) + noise[1]


def volatility(loss, log_variance):
    log_variance = 0.9 * log_variance + 0.25 * np.random.standard_normal(len(loss))
    return loss + np.exp(log_variance / 2) * np.random.standard_normal(len(loss)), log_variance


# The tilt is the best of three that were tried. It acts up to the score `top`.
STEP, START, ABOVE, AVOIDED, STEPS, AT_END, TILT, TOP = {
    "well": (well, -0.9, 1.0, -1.0, 500, False, 20.0, 0.1),
    "channels": (channels, -1.0, 0.8, -np.inf, 400, False, 20.0, 0.1),
    "volatility": (volatility, 0.0, 70.0, -np.inf, 60, True, 0.42, 70.0),
}[sys.argv[1]]


def potential(states):
    return TILT * (np.minimum(states[:, 0], TOP) - START)


class Tilted(particles.FeynmanKac):
    def M0(self, size):
        return np.tile([START, 0.0], (size, 1))

    def M(self, time, states):
        has_hit = (states[:, :1] >= ABOVE) & (not AT_END)
        return np.where(has_hit, states, np.column_stack(STEP(*states.T)))

    def logG(self, time, before, states):
        if before is None:
            return np.zeros(len(states))
        return np.where(states[:, 0] > AVOIDED, potential(states) - potential(before), -np.inf)


def estimate():
    run = particles.SMC(fk=Tilted(STEPS + 1), N=SIZE, collect="off")
    run.run()
    return np.exp(run.logLt) * run.W @ ((run.X[:, 0] >= ABOVE) * np.exp(-potential(run.X)))


def estimates_for(seconds, seed):
    np.random.seed(seed)
    deadline, found = time.perf_counter() + seconds, []
    while time.perf_counter() < deadline:
        found.append(estimate())
    return found


if __name__ == "__main__":
    estimate()
    ready, cores = time.perf_counter(), len(os.sched_getaffinity(0))
    with Pool(cores) as pool:
        found = pool.starmap(estimates_for, [(float(sys.argv[2]), core) for core in range(cores)])
    print(json.dumps([ready - STARTED, time.perf_counter() - ready, np.concatenate(found).tolist()]))
