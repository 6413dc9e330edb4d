"""Random small PRISM models with every operator: `exact`, crude simulation from the rules, and Storm must agree.

For each seed this compares
- `exact` with Storm: the number of states, and the value to 1e-6;
- the kernel with NumPy, step by step: about a hundred steps from every state must have the same successor and status;
- the share of simulated paths that hit with the exact value, by a binomial test.

Storm's arithmetic is not PRISM's. It reads 0.1 as a fraction and regroups, so that x*0.1 = 0.3 holds at x = 3. In the
states where a comparison or a rounding of reals is within 1e-9 of a tie, Storm's copy of the model is therefore given
the value from `tests/java.py`. Storm also runs on the text as it is, and the summary counts how often that agrees.
Three operators are rewritten for it, as `REWRITTEN` says. It stops at a division by 0, so infinities and NaN are left
to the tests.
"""

import argparse
import itertools
import json
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import stormpy
from scipy import stats
from stormpy.developer import LogLevel, set_log_level

import jaxrare
from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.families.markov.readers.questions import question_of
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler, variables_in
from jaxrare.hardware.backends import compiler_options
from jaxrare.numerics.streams import key_data_of, path_seeds, stream_at
from jaxrare.paths.lanes import step_lanes
from jaxrare.paths.status import HIT, INVALID, RUNNING

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from java import OPERATORS
from random_prism import DECLARATIONS, RANGES, STATES, Terms, literal, written

PATHS, ROUNDS, LEAST_P_VALUE, TIE = 8192, 8, 1e-6, 1e-9
# `estimate` takes several times as long to compile as the plain loop here, so only some models run it too.
WHOLE_ESTIMATE_EVERY = 25
MODEL = """{type}
{declarations}formula w = {3};
module first
  x : [-3..12] init 2;
  over : bool;
  [] !over -> 0.5:(x'=mod(x+4,16)-3) + 0.3:(x'=mod(3*x+y,16)-3) + 0.2:(over'=true);
  [go] !over & {0} -> {weight}:(x'={2}-3) + {other}:true;
endmodule
module second
  y : [0..10] init 3;
  b : bool;
  [] !over -> 0.7:(y'=mod(y+1,11)) + 0.3:(b'=!b);
  [go] true -> (1-y/N):(y'=y+(y<N ? 1 : 0)) + y*p:(b'={1});
endmodule
label "goal" = {4};
"""
WEIGHTS = {"dtmc": ("1/(1+w*w)", "(1-1/(1+w*w))"), "ctmc": ("min(5,0.1+max(w,0))", "0.3")}
QUESTIONS = {
    "dtmc": ['P=? [ F over & "goal" ]', 'P=? [ F<=12 over & "goal" ]'],
    "ctmc": ['P=? [ F over & "goal" ]', 'P=? [ F<=4 over & "goal" ]'],
}
# Storm has no <=>, makes b and not 0 of mod(-b, b), and takes (-x)^k for -(x^k).
REWRITTEN = {"<=>": "({} = {})".format, "mod": "mod(mod({0}, {1}), {1})".format, "negate": "(0 - {})".format}


class TermsForStorm(Terms):
    """Keeps, for each expression's text, the text that Storm is given."""

    def __init__(self, seed):
        super().__init__(seed)
        self.for_storm = {}

    def text_for_storm(self, term):
        return self.for_storm.get(term.text, term.text)

    def at_least(self, term, floor):
        if floor is None or min(term.values) >= floor:
            return term
        return self.build("max", float, term, literal(float(floor)))

    def build(self, op, kind, *operands):
        if op == "log" or (op in ("pow", "^") and kind is float):
            # Otherwise few would be defined in every state, or a last bit could decide it.
            floors = (0.5, 2 if op == "log" else None)
            operands = [self.at_least(*pair) for pair in zip(operands, floors, strict=True)]
        term = super().build(op, kind, *operands)
        if not all(value == 0 or 1e-6 < abs(value) < 1e6 for value in term.values):
            raise ArithmeticError("not finite, or so extreme that rounding decides more than ties")
        text, ties = REWRITTEN.get(op, partial(written, op))(*map(self.text_for_storm, operands)), {}
        for row, numbers in enumerate(zip(*(operand.values for operand in operands), strict=True)):
            if is_tie(op, kind, numbers):
                ties.setdefault(term.values[row], []).append(STATES[row])
        for value, states in ties.items():
            text = f"({condition_for(states)} ? {str(value).lower()} : {text})"
        self.for_storm[term.text] = text
        return term


def is_tie(op, kind, numbers):
    if kind is float or not any(isinstance(number, float) for number in numbers):
        return False
    shifted = numbers[0] + 0.5 * (op == "round")
    edge = numbers[1] if kind is bool else round(shifted)
    return abs(shifted - edge) <= TIE * max(abs(edge), 1)


def condition_for(states):
    """It leaves out the variables that it does not depend on."""
    names, rows = list(RANGES), set(states)
    for name in RANGES:
        place = names.index(name)
        rest = {row[:place] + row[place + 1 :] for row in rows}
        if len(rest) * len(RANGES[name]) == len(rows):
            rows = rest
            names.remove(name)
    tests = (" & ".join(f"({n}={str(v).lower()})" for n, v in zip(names, row, strict=True)) for row in sorted(rows))
    return "(" + " | ".join(f"({test or 'true'})" for test in tests) + ")"


def random_model(seed):
    """The text, Storm's, Storm's with no change but to <=>, the question, and the operators used."""
    source = TermsForStorm(seed)
    terms = [source.term(kind, depth) for kind, depth in ((bool, 2), (bool, 1), (int, 2), (float, 2), (bool, 2))]
    used = set().union(*(term.operators for term in terms))
    terms[2] = source.build("mod", int, terms[2], literal(16))
    kind = source.random.choice(list(WEIGHTS))
    weight, other = WEIGHTS[kind]

    def filled(texts):
        return MODEL.format(*texts, type=kind, declarations=DECLARATIONS, weight=weight, other=other)

    text = filled(term.text for term in terms)
    question = source.random.choice(QUESTIONS[kind])
    return text, filled(map(source.text_for_storm, terms)), text.replace("<=>", "="), question, used


def storm(path, question):
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    asked, built = stormpy.parse_properties(question, program), stormpy.build_model(program)
    pruned = stormpy.build_model(program, asked)
    return float(stormpy.model_checking(pruned, asked[0])[pruned.initial_states[0]]), built.nr_states


@partial(jax.jit, compiler_options=compiler_options())
def step_all(sampler, state, seeds, time):
    streams = stream_at(seeds, jnp.full(PATHS, time))
    return step_lanes(sampler, state, streams), streams.uniform()


def simulated(sampler, seeds):
    """How each path ended."""
    state, status = jax.tree.map(lambda x: np.full(PATHS, x), sampler.start()), np.full(PATHS, RUNNING)
    for time in itertools.count():
        step = jax.device_get(step_all(sampler, state, seeds, time)[0])
        state, status = step.state, np.where(status == RUNNING, step.status, status)
        if not np.any(status == RUNNING):
            return status


def same_steps(rules, chain, reach, sampler, seeds):
    """From every state, and given the same uniform number, the kernel goes where NumPy's transitions lead."""
    states = np.stack(list(chain.variables.values()), axis=1).astype(np.int32)
    source, after, probability = Successors(rules)(states)
    order, rows = np.argsort(source, kind="stable"), np.arange(PATHS) % len(states)
    # Each state's probabilities sum to 1, so its transitions lie between its number and the next.
    through, start = np.cumsum(probability[order]), jax.tree.map(lambda x: np.full(PATHS, x), sampler.start())
    variables_in(start).update(zip(chain.variables, states[rows].T, strict=True))
    for time in range(ROUNDS):
        step, uniform = jax.device_get(step_all(sampler, start, seeds, time))
        wanted = dict(zip(chain.variables, after[order[np.searchsorted(through, rows + uniform)]].T, strict=True))
        hit = evaluate(reach.target, wanted, PATHS) & (reach.time is None or step.state[1] > 0)
        moved = all(np.array_equal(variables_in(step.state)[name], column) for name, column in wanted.items())
        if not moved or np.any(step.status == INVALID) or not np.array_equal(step.status == HIT, hit):
            return False
    return True


def p_value(hits, value):
    return stats.binomtest(int(hits), PATHS, min(value, 1)).pvalue


def compare(seed, path):
    text, for_storm, unpatched, question, used = random_model(seed)
    path.write_text(text)
    rules = jaxrare.load(path)
    value, chain = jaxrare.exact(rules, question).value, jaxrare.enumerate_states(rules)
    reach = with_conditions(rules, question_of(rules, question))
    sampler, key_data = rule_sampler(rules, reach), key_data_of(seed)
    with jax.enable_x64():
        seeds = jax.jit(path_seeds)(key_data, np.arange(PATHS, dtype=np.uint64))
        status, same = simulated(sampler, seeds), same_steps(rules, chain, reach, sampler, seeds)
    p_values = [p_value(np.sum(status == HIT), value)]
    if seed % WHOLE_ESTIMATE_EVERY == 0 and 0 < value < 1:
        run = jaxrare.estimate(rules, question, method="crude", max_states=0, paths=PATHS, key=seed)
        p_values.append(p_value(run.hits, value))

    def storm_agrees(text):
        path.write_text(text)
        found, size = storm(path, question)
        return abs(found - value) < 1e-6 and size == chain.states

    checks = {
        "Storm": storm_agrees(for_storm),
        "steps": same,
        "simulation": min(p_values) > LEAST_P_VALUE and not np.any(status == INVALID),
    }
    return {
        "seed": seed,
        "value": value,
        "states": chain.states,
        "failed": [name for name, passed in checks.items() if not passed],
        "p_value": p_values[0],
        "storm_agrees_unaided": storm_agrees(unpatched),
        "operators": sorted(used),
    }


def summarise(rows):
    uses, open_ = Counter(op for row in rows for op in row["operators"]), [r for r in rows if 0 < r["value"] < 1 - 1e-9]
    rarest = min(OPERATORS, key=uses.__getitem__)
    print(f"{len(rows)} models, {len(open_)} with a value strictly between 0 and 1")
    print(f"agree: {sum(not row['failed'] for row in rows)}")
    print("disagree:", {row["seed"]: row["failed"] for row in rows if row["failed"]})
    print(f"simulations outside their 95% range: {sum(row['p_value'] < 0.05 for row in open_)}")
    print(f"Storm agrees on the text as it is: {sum(row['storm_agrees_unaided'] for row in rows)}")
    print(f"the rarest of {len(OPERATORS)} operators is {rarest}, drawn in {uses[rarest]} models")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--log", type=Path, help="a file with a line for each model; those in it are not run again")
    arguments = parser.parse_args()
    set_log_level(LogLevel.ERR)
    with tempfile.TemporaryDirectory() as folder:
        log = arguments.log or Path(folder, "log")
        with log.open("a+") as file:
            file.seek(0)
            done = {row["seed"]: row for row in map(json.loads, file)}
            seeds = range(arguments.first, arguments.first + arguments.models)
            for seed in (seed for seed in seeds if seed not in done):
                done[seed] = compare(seed, Path(folder, "model.prism"))
                print(json.dumps(done[seed]), file=file, flush=True)
                if seed % 100 == 99:
                    # Each kernel holds memory maps, of which a process may have only so many.
                    jax.clear_caches()
    summarise([done[seed] for seed in seeds])
    sys.exit(any(done[seed]["failed"] for seed in seeds))
