"""Transitions a second on explicit chains, beside C, Numba, NumPy and plain JAX on the same cores.

Where a table is small, jaxrare leaps: one draw takes several transitions. The baselines draw for each one, and could
leap too. So there is also a row for jaxrare in single steps.
"""

import argparse
import statistics

import baselines
from harness import CASES, check_mean, engine, machine, median_ratio, rates_in_turns, timed

import jaxrare
from jaxrare.engine import Moments, TransitionCounts, chain_sampler
from jaxrare.families.markov.proposals.proposal import bind

SAMPLING, COUNTING = "jaxrare", "jaxrare, counting for CE"
TARGETS = {"M/M/1/20": {SAMPLING: 2.0, COUNTING: 1.5}, "random, 10,000 states": {SAMPLING: 1.8, COUNTING: 0.6}}


def compare(title, chain, seconds, turns):
    tables, sampler = baselines.Tables(*bind(chain, None, "uniform")), chain_sampler(chain, proposal="uniform")
    built = {
        SAMPLING: timed(engine, sampler, Moments()),
        COUNTING: timed(engine, sampler, TransitionCounts(sampler.transitions)),
        "jaxrare, single steps": timed(engine, chain_sampler(chain, proposal="uniform", paths=0), Moments()),
        "C, search": timed(baselines.c_search, tables),
        "C, alias": timed(baselines.c_alias, tables),
        "Numba": timed(baselines.numba_loop, tables),
        "NumPy": timed(baselines.numpy_batches, tables),
        "vmap of while_loop": timed(baselines.vmap_while, tables),
    }
    rates, last = rates_in_turns({name: run for name, (run, _) in built.items()}, seconds, turns)
    exact = jaxrare.exact(chain, method="uniform", moments=[])
    best_c = max(rates["C, search"], rates["C, alias"], key=statistics.median)
    print(f"\n{title}\n\n| | million transitions/s | × the faster C | target | compile, s |\n|---|---|---|---|---|")
    for name, (_, compiling) in built.items():
        check_mean(name, *last[name], exact.value, exact.rel_error_per_path)
        rate, ratio = statistics.median(rates[name]) / 1e6, median_ratio(rates[name], best_c)
        print(f"| {name} | {rate:.3g} | {ratio:.3g} | {TARGETS[title].get(name, '')} | {compiling:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="the length of one timing")
    parser.add_argument("--turns", type=int, default=7, help="the timings of each contender")
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    print(machine())
    for title, build in CASES.items():
        compare(title, build(), arguments.seconds, arguments.turns)
