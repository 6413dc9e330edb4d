"""Crude simulation of the futile cycle 6react.sm, in reactions a second, beside rebop and jax-smfsb.

Neither of those counts its reactions or stops at a target. Each runs long trajectories, so that the cost of a call
does not count against it, and is credited with the stationary number of reactions per unit of time.
"""

import argparse
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import rebop

SPECIES = {"s1": 1, "s2": 50, "s3": 0, "s4": 1, "s5": 50, "s6": 0}
REACTIONS = [
    (1.0, ["s1", "s2"], ["s3"]),
    (1.0, ["s3"], ["s1", "s2"]),
    (0.1, ["s3"], ["s1", "s5"]),
    (1.0, ["s4", "s5"], ["s6"]),
    (1.0, ["s6"], ["s4", "s5"]),
    (0.1, ["s6"], ["s4", "s2"]),
]
HORIZON, BATCH = 100, 1024


def trajectory(time, seed, points=1):
    system = rebop.Gillespie()
    for reaction in REACTIONS:
        system.add_reaction(*reaction)
    return system.run(SPECIES, tmax=time, nb_steps=points, rng=seed).sizes["time"]


def smfsb(pace):
    import jax
    import jax.numpy as jnp
    import jsmfsb
    from baselines import Totals

    names = list(SPECIES)
    pre, post = ([[reaction[side].count(name) for name in names] for reaction in REACTIONS] for side in (1, 2))

    def hazards(x, time):
        return jnp.array(
            [rate * jnp.prod(x[np.array([names.index(n) for n in needs])]) for rate, needs, _ in REACTIONS]
        )

    net = jsmfsb.Spn(names, list(range(len(REACTIONS))), pre, post, hazards, list(SPECIES.values()))
    step = net.step_gillespie()
    batch = jax.pmap(jax.vmap(lambda key, time: step(key, net.m, 0.0, time), (0, None)), in_axes=(0, None))
    keys = jax.random.split(jax.random.key(0), (jax.local_device_count(), BATCH))

    def run(paths):
        batch(keys, HORIZON * paths / keys.size).block_until_ready()
        return Totals(pace * HORIZON * paths, np.nan, np.nan)

    run(1)
    return run


def main(model, seconds, turns):
    import jaxrare

    jaxrare.use_all_cores()
    from baselines import CORES, Totals
    from harness import engine, machine, median_ratio, rates_in_turns

    from jaxrare.engine import Moments
    from jaxrare.families.markov.readers.questions import question_of
    from jaxrare.families.markov.samplers.rule_sampler import rule_sampler

    rules, pace = jaxrare.load(model), trajectory(10**5, 0, points=0) / 10**5
    sampler = rule_sampler(rules, question_of(rules, f"P=? [ F<={HORIZON} s5=25 ]"), "crude")
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def in_processes(paths):
            list(pool.map(trajectory, [HORIZON * paths / CORES] * CORES, range(CORES)))
            return Totals(pace * HORIZON * paths, np.nan, np.nan)

        in_processes(10**5)
        runs = {"jaxrare": engine(sampler, Moments()), "rebop": in_processes, "jax-smfsb": smfsb(pace)}
        rates, last = rates_in_turns(runs, seconds, turns)
    totals, paths = last["jaxrare"]
    theirs = statistics.mean(trajectory(HORIZON, seed, points=0) for seed in range(300))
    if abs(totals.steps / paths / theirs - 1) > 0.02:
        raise SystemExit(f"A path has {totals.steps / paths:g} reactions in jaxrare, and {theirs:g} in rebop.")
    faster = max(("rebop", "jax-smfsb"), key=lambda name: statistics.median(rates[name]))
    print(f"{machine()}\n\n| | million reactions/s | × {faster} (target 1.0) |\n|---|---|---|")
    for name, measured in rates.items():
        print(f"| {name} | {statistics.median(measured) / 1e6:.3g} | {median_ratio(measured, rates[faster]):.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="the path of 6react.sm")
    parser.add_argument("--seconds", type=float, default=1, help="the length of one timing")
    parser.add_argument("--turns", type=int, default=5, help="the timings of each contender")
    main(**vars(parser.parse_args()))
