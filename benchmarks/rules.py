"""Rule-based models: sampling beside C and Storm's simulator, listing beside Storm, compile times and memory.

`--models` names a folder of PRISM files that holds tandem.prism, from the Quantitative Verification Benchmark Set.
"""

import argparse
import ctypes
import statistics
from pathlib import Path

import baselines
import stormpy
import stormpy.simulator
from harness import check_mean, engine, machine, median_ratio, rates_in_turns, timed
from scaling import measure

import jaxrare
from jaxrare.engine import Moments
from jaxrare.families.markov.expressions.scope import Scope
from jaxrare.families.markov.proposals.proposal import named_sampling
from jaxrare.families.markov.readers.prism import read_prism
from jaxrare.families.markov.readers.questions import question_of
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler, wide_sampler
from jaxrare.paths import runner

EXAMPLES = Path(__file__).parents[1] / "examples"
CYCLE = 'P=? [ X (!"up" U "down") ]'
# Any values do for compiling, since constants are traced.
CONSTANTS = {"N": 16, "MAX": 5, "K": 1, "b": 20, "c": 31, "p": 0.7, "eps": 0.001, "repair": 1}


def storm_program(path, constants):
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    return stormpy.instantiate_constants(program, constants)[0]


def storm_simulator(path):
    """Plain steps on one core, which is what its Python interface offers; `paths` counts steps."""
    simulator = stormpy.simulator.create_simulator(storm_program(path, "eps=0.001"), seed=0)

    def run(steps):
        simulator.restart()
        for _ in range(steps):
            simulator.step()
        return baselines.Totals(steps, 0, 0)

    return run


def sampling(seconds, turns):
    path = EXAMPLES / "six-types.sm"
    model = jaxrare.load(path, const={"eps": 1e-3})
    question, biasing = question_of(model, CYCLE), named_sampling(model, "bfb")
    runs = {
        "jaxrare, from the rules": engine(rule_sampler(model, question, biasing), Moments()),
        "jaxrare, on arrays as for a wide model": engine(wide_sampler(model, question, biasing), Moments()),
        "C, by hand": baselines.c_function("six_types.c", "six_types", ctypes.c_double(1e-3), ctypes.c_double(0.5)),
        "stormpy's simulator, crude, one core": storm_simulator(path),
    }
    rates, last = rates_in_turns(runs, seconds, turns)
    exact = jaxrare.exact(model, CYCLE, method="bfb", moments=[])
    print("\n| six-types.sm under BFB | million transitions/s | × C |\n|---|---|---|")
    for name in runs:
        if "storm" not in name:
            check_mean(name, *last[name], exact.value, exact.rel_error_per_path)
        ratio = median_ratio(rates[name], rates["C, by hand"])
        print(f"| {name} | {statistics.median(rates[name]) / 1e6:.3g} | {ratio:.2g} |", flush=True)


def listing(path, turns):
    def ours():
        return jaxrare.enumerate_states(path, const={"c": 511}).states

    def storms():
        return stormpy.build_model(storm_program(path, "c=511")).nr_states

    mine, storm = [], []
    for _ in range(turns):
        (states, seconds), (theirs, storm_seconds) = timed(ours), timed(storms)
        if states != theirs:
            raise SystemExit(f"jaxrare lists {states} states and Storm {theirs}.")
        mine.append(seconds)
        storm.append(storm_seconds)
    print(
        f"\nListing the {states:,} states of tandem.prism: {statistics.median(mine):.2f} s, and Storm "
        f"{statistics.median(storm):.2f} s; ratio {median_ratio(mine, storm):.2f}.",
        flush=True,
    )


def compiling(paths):
    def read_and_compile(path):
        runner._compiled.cache_clear()
        scope = Scope()
        try:
            model = read_prism(path, scope, None)
        except jaxrare.InputError:
            model = jaxrare.load(path, const={name: CONSTANTS[name] for name in scope.open_constants()})
        question = 'P=? [ F "deadlock" ]' if model.type == "ctmc" else 'P=? [ F<=9 "deadlock" ]'
        jaxrare.estimate(model, question, method="bfb", max_states=0, max_steps=1, paths=10**4, key=0)

    print("\n| seconds to read and compile under BFB | |\n|---|---|")
    for path in paths:
        try:
            print(f"| {path.name} | {timed(read_and_compile, path)[1]:.1f} |", flush=True)
        except jaxrare.InputError:
            print(f"| {path.name} | refused |")


def memory():
    cycle = f'P=? [ X ({"+".join(f"f{i}" for i in range(1, 21))}>0 U "down") ]'
    flags = ["--const", "eps=0.001", "--method", "bfb", "--max-states", "0", "--paths", "1e6", "--property", cycle]
    _, peak = measure(["estimate", str(EXAMPLES / "fleet.sm"), *flags])
    print(f"\nPeak memory of fleet.sm (20 types, 1.7e14 states) under BFB: {peak:.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path)
    parser.add_argument("--seconds", type=float, default=1, help="the length of one timing")
    parser.add_argument("--turns", type=int, default=5, help="the timings of each contender")
    arguments = parser.parse_args()
    # A child's peak memory starts from its parent's, so this goes first.
    memory()
    jaxrare.use_all_cores()
    print(machine())
    sampling(arguments.seconds, arguments.turns)
    if arguments.models:
        listing(arguments.models / "tandem.prism", arguments.turns)
    folders = filter(None, (EXAMPLES, arguments.models))
    compiling(
        [path for folder in folders for path in sorted(folder.iterdir()) if path.suffix in (".pm", ".sm", ".prism")]
    )
