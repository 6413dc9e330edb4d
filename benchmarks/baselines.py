"""Other ways to do the engine's work. Each builder compiles, and returns `run(paths) -> Totals`."""

import ctypes
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Totals(NamedTuple):
    steps: float
    weight: float
    squared_weight: float


class Tables:
    """A problem and a proposal as flat arrays. A state is the index of its row's first entry."""

    def __init__(self, problem, proposal):
        self.problem, self.proposal = problem, proposal
        row_after = problem.successor.clip(0)
        self.degree = np.diff(problem.offsets)
        self.successor = np.where(problem.successor < 0, problem.successor, problem.offsets[row_after])
        self.successor_degree = self.degree[row_after]
        self.ratio = problem.probability / proposal
        self.cumulative = np.concatenate([np.cumsum(row) for row in np.split(proposal, problem.offsets[1:-1])])
        self.cumulative[problem.offsets[1:] - 1] = 1

    def padded_cumulative(self):
        table = np.ones((self.problem.rows, self.degree.max()))
        row = self.problem.row
        table[row, np.arange(len(row)) - self.problem.offsets[row]] = self.cumulative
        return table


def _limit(probability):
    below_one = (np.minimum(probability, 1 - 2.0**-53) * 2.0**64).astype(np.uint64)
    return np.where(probability >= 1, np.uint64(2**64 - 1), below_one)


def _search_table(tables):
    table = np.zeros(len(tables.ratio), [("limit", "u8"), ("ratio", "f8"), ("successor", "i8")])
    table["limit"], table["ratio"], table["successor"] = (
        _limit(tables.cumulative),
        tables.ratio,
        tables.successor,
    )
    return table


def _alias_table(tables):
    keep = tables.proposal * tables.degree[tables.problem.row]
    sides = np.repeat(np.arange(len(keep))[:, None], 2, axis=1)
    for entries in np.split(np.arange(len(keep)), tables.problem.offsets[1:-1]):
        small, large = list(entries[keep[entries] < 1]), list(entries[keep[entries] >= 1])
        while small and large:
            light = small.pop()
            sides[light, 1] = large[-1]
            keep[large[-1]] -= 1 - keep[light]
            if keep[large[-1]] < 1:
                small.append(large.pop())
    table = np.zeros(len(keep), [("limit", "u8"), ("ratio", "f8", 2), ("successor", "i4", 2), ("degree", "i4", 2)])
    table["limit"], table["ratio"] = _limit(keep), tables.ratio[sides]
    table["successor"], table["degree"] = tables.successor[sides], tables.successor_degree[sides]
    return table


def _on_all_cores(work):
    """`work(paths, core)` must release the interpreter's lock."""

    def run(paths):
        shares = [paths // CORES + (core < paths % CORES) for core in range(CORES)]
        with ThreadPoolExecutor(CORES) as pool:
            return Totals(*np.sum(list(pool.map(work, shares, range(CORES))), axis=0))

    return run


def _seed(core):
    return np.random.SeedSequence(core).generate_state(4, np.uint64)


def c_function(file, name, *arguments):
    """Compile a function whose last parameters are the paths, the seed and the totals."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "baseline.so"), Path(__file__).with_name("c") / file
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True)
        function = getattr(ctypes.CDLL(str(library)), name)

    def work(paths, core):
        seed, totals = _seed(core), np.zeros(16)  # a cache line of its own
        function(*arguments, ctypes.c_int64(paths), seed.ctypes, totals.ctypes)
        return totals[:3]

    return _on_all_cores(work)


def _c_loop(name, build_table, tables):
    return c_function("baseline.c", name, build_table(tables).ctypes, ctypes.c_int64(tables.degree[0]))


c_search = partial(_c_loop, "by_search", _search_table)
c_alias = partial(_c_loop, "by_alias", _alias_table)


def numba_loop(tables):
    import numba

    @numba.njit(nogil=True, inline="always")
    def rotate(x, bits):
        return (x << np.uint64(bits)) | (x >> np.uint64(64 - bits))

    @numba.njit(nogil=True)
    def loop(table, paths, seed):
        s0, s1, s2, s3 = seed
        steps, total, squares = 0, 0.0, 0.0
        for _ in range(paths):
            state, weight = 0, 1.0
            while state >= 0:
                bits, shifted = rotate(s0 + s3, 23) + s0, s1 << np.uint64(17)
                s2, s3 = s2 ^ s0, s3 ^ s1
                s0, s1, s2, s3 = s0 ^ s3, s1 ^ s2, s2 ^ shifted, rotate(s3, 45)
                entry = np.uint64(state)
                entry += np.uint64(bits > table[entry].limit)
                while bits > table[entry].limit:
                    entry += np.uint64(1)
                weight *= table[entry].ratio
                state = table[entry].successor
                steps += 1
            if state == -1:
                total, squares = total + weight, squares + weight * weight
        return float(steps), total, squares

    table = _search_table(tables)
    loop(table, 1, _seed(0))
    return _on_all_cores(lambda paths, core: loop(table, paths, _seed(core)))


def numpy_batches(tables, batch=2**15):
    """Step all the paths of a batch at once, and drop those that end."""

    def work(paths, core):
        random, totals = np.random.default_rng(core), np.zeros(3)
        for first in range(0, paths, batch):
            state = np.zeros(min(batch, paths - first), np.int64)
            weight = np.ones(len(state))
            while len(state):
                uniform, entry = random.random(len(state)), state
                for _ in range(tables.degree.max() - 1):
                    entry += uniform >= tables.cumulative[entry]
                state, weight = tables.successor[entry], weight * tables.ratio[entry]
                hits = weight[state == -1]
                totals += len(state), hits.sum(), (hits * hits).sum()
                state, weight = state[state >= 0], weight[state >= 0]
        return totals

    return _on_all_cores(work)


def vmap_while(tables, batch=2**10):
    """What one would first write in JAX: a key for each path, and `vmap` of a `while_loop`."""
    import jax
    import jax.numpy as jnp

    arrays = tables.padded_cumulative(), tables.problem.offsets, tables.problem.successor, tables.ratio

    def path(key, cumulative, offsets, successor, ratio):
        def step(carry):
            key, row, weight, steps = carry
            key, draw = jax.random.split(key)
            entry = offsets[row] + jnp.sum(jax.random.uniform(draw) >= cumulative[row])
            return key, successor[entry], weight * ratio[entry], steps + 1

        _, end, weight, steps = jax.lax.while_loop(lambda carry: carry[1] >= 0, step, (key, 0, 1.0, 0))
        weight = jnp.where(end == -1, weight, 0)
        return jnp.array([steps, weight, weight**2])

    @jax.jit
    def run_batch(core, first, paths, arrays):
        numbers = first + jnp.arange(batch)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(core), numbers)
        return jnp.sum(jax.vmap(lambda key: path(key, *arrays))(keys), axis=0, where=(numbers < paths)[:, None])

    def work(paths, core):
        with jax.enable_x64():
            placed = jax.device_put(arrays, jax.devices()[core % jax.device_count()])
            return sum(np.asarray(run_batch(core, first, paths, placed)) for first in range(0, paths, batch))

    run = _on_all_cores(work)
    run(CORES)
    return run
