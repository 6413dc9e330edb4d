"""`exact` beside Storm on intervals, rewards, filters and `system ... endsystem`.

    python experiments/storm_questions.py 0 200 --public FOLDER

Each seed gives a random chain with two initial states, which is also read from the JANI that Storm writes of it, and
a random composition of modules. Storm reads neither W, R nor a late interval on G, so it is asked the opposite U.
The folder has public models with their own property files.

Storm departs from PRISM's meaning in three ways, which its copy avoids. It drops the rewards of a deadlock, so those
get a self-loop. It ignores the left side of U[t,t] in a CTMC, so that interval is widened by 1e-9. And its sound mode
miscomputes I=t, so that has the default mode. Where it still differs, dense linear algebra is the referee.
"""

import argparse
import json
import math
import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import stormpy
from stormpy.developer import LogLevel, set_log_level

import jaxrare

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from random_questions import random_case

# Storm's iterations stop at about 1e-6.
RELATIVE, ABSOLUTE = 2e-5, 1e-9
OPPOSITES = {
    r'G(\S+) "a"': r'F\1 !"a"',
    r'"b" R(\S*) "a"': r'!"b" U\1 !"a"',
    r'"a" W(\S+) "b"': r'("a" & !"b") U\1 (!"a" & !"b")',
    r"!\((.*)\) \]": r"\1 ]",
}
PUBLIC = [
    ("cluster.prism", "cluster.props", "N=4,T=10,t=20"),
    ("cluster.prism", "cluster.props", "N=16,T=2000,t=20"),
    ("cluster.jani", None, "N=4,T=10,t=20"),
    ("tandem.prism", "tandem.props", "c=15,T=1000,t=0.2"),
    ("tandem.jani", None, "c=15,T=1000,t=0.2"),
    ("brp.prism", "brp.props", "N=16,MAX=2"),
    ("brp.jani", None, "N=16,MAX=2"),
    *(("brp.pm", f"{name}.pctl", "N=16,MAX=2") for name in ("p1", "p2", "p4")),
    ("nand.prism", "nand.props", "N=20,K=1"),
    ("leader_sync4_4.pm", "eventually_elected.pctl", ""),
    ("leader_sync4_4.pm", "time.pctl", ""),
    ("haddad-monmege.pm", "haddad-monmege.prctl", "N=10,p=0.7"),
    ("toggle-switch.prism", "toggle-switch.props", "T=2100"),
    ("6react.sm", "6react.csl", ""),
]


def storm_values(built, property):
    environment = stormpy.Environment()
    environment.solver().force_soundness = "I=" not in str(property)
    result = stormpy.model_checking(built, property, environment=environment)
    return [float(result[state]) for state in built.initial_states]


def for_storm(text):
    """The same question, and whether its answer is to be taken from 1."""
    text = re.sub(r"F=(\S+)", r"F[\1,\1]", text).replace("R{1}", "R")
    text = re.sub(r"U\[([0-9]+\.[0-9]+),\1\]", r"U[\1,\1+1e-9]", text)
    for pattern, opposite in OPPOSITES.items():
        if re.search(pattern, text):
            return re.sub(pattern, opposite, text).removeprefix("1 - "), not text.startswith("1 - ")
    return text, False


def note(tally, group, ours, theirs, what, referee=math.nan):
    def is_ours(value):
        return math.isclose(ours, value, rel_tol=RELATIVE, abs_tol=ABSOLUTE * (group != "public"))

    outcome = "agree" if is_ours(theirs) else "where the referee sides with jaxrare" if is_ours(referee) else "differ"
    tally[group, outcome] += 1
    if outcome != "agree":
        print(f"{what}: {ours!r}, and Storm {theirs!r}", flush=True)


def random_chain(seed, path, tally):
    case = random_case(seed)
    starts = [0, len(case.a) - 1]
    path.write_text(case.text(starts))
    model, stuck = (
        jaxrare.load(path),
        (f"[] s={state} -> 1:true;" for state, row in enumerate(case.weights) if not row.any()),
    )
    path.write_text(case.text(starts).replace("endmodule", f"{' '.join(stuck)} endmodule"))
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    built, largest = stormpy.build_model(program), {}
    for text, dense in case.questions().items():
        asked, is_opposite = for_storm(text)
        try:
            values = storm_values(built, stormpy.parse_properties(asked, program)[0])
        except RuntimeError:
            tally["PRISM", "that Storm cannot answer"] += 2
            continue
        values = [1 - value for value in values] if is_opposite else values
        for kind, fold in (("max", max), ("sum", sum)):
            ours = jaxrare.exact(model, f'filter({kind}, {text}, "init")').value
            note(tally, "PRISM", ours, fold(values), f"seed {seed}, {kind} of {text}", fold(dense[starts]))
        if not is_opposite and not text.startswith("1"):
            largest[asked] = max(values), max(dense[starts])
    as_jani(program, largest, path.with_suffix(".jani"), seed, tally)


def as_jani(program, largest, path, seed, tally):
    """Storm writes the model, and this the properties: it has no way to write those from Python."""
    text = str(program.to_jani())
    path.write_text(text)
    model = jaxrare.load(path)
    for asked, (value, referee) in ((asked, values) for asked, values in largest.items() if asked[0] != "R"):
        ours = jaxrare.exact(model, f'filter(max, {asked}, "init")').value
        note(tally, "JANI", ours, value, f"seed {seed}, JANI with {asked}", referee)
    document, in_state = json.loads(text), "time" if "ctmc" in text else "exit"
    instant = "time-instant" if in_state == "time" else "step-instant"
    for asked, (value, referee) in ((asked, values) for asked, values in largest.items() if asked[0] == "R"):
        reward = {"op": "Smax" if " S " in asked else "Emax", "exp": "r"}
        reward |= {} if "I=" in asked or " S " in asked else {"accumulate": ["steps", in_state]}
        reward |= {"reach": "b"} if " F " in asked else {}
        reward |= {instant: float(time[1])} if (time := re.search(r"=([0-9.]+) \]", asked)) else {}
        expression = {"op": "filter", "fun": "max", "states": {"op": "initial"}, "values": reward}
        path.write_text(json.dumps(document | {"properties": [{"name": "asked", "expression": expression}]}))
        note(tally, "JANI", jaxrare.exact(path).value, value, f"seed {seed}, JANI's {asked}", referee)


def random_system(seed, path, tally):
    choose = random.Random(seed)
    modules, parts = [], []
    for name in "pqrs":
        guards, step = [name + choose.choice(["<2", ">=0", "!=1"]) for _ in range(4)], f"({name}'=mod({name}+1,3))"
        commands = [
            f"[{a}] {guard} -> {choose.randint(1, 4)} : {step};" for a, guard in zip([*"abc", ""], guards, strict=True)
        ]
        modules.append(f"module m{name} {name} : [0..2]; {' '.join(commands)} endmodule")
        parts.append(f"m{name}" + choose.choice(["", "", "/{c}", "{c<-b}"]))
    while len(parts) > 1:
        joined = f"({parts.pop()} {choose.choice(['||', '|||', '|[a]|', '|[a,b]|'])} {parts.pop()})"
        parts.insert(choose.randint(0, len(parts)), joined)
    rewards = 'rewards "r" [a] true : 1; [b] p=1 : 2; endrewards'
    path.write_text("\n".join(["ctmc", *modules, rewards, f"system {parts[0]} endsystem"]))
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    # Only Storm's symbolic engine composes a system.
    text = "P=? [ F<=0.3 p+q+r+s>=6 ]"
    (asked,) = stormpy.parse_properties(text, program)
    built = stormpy.build_symbolic_model(program, [asked])
    result = stormpy.model_checking(built, asked, engine=stormpy.Engine.HYBRID)
    result.filter(stormpy.create_filter_initial_states(built))
    theirs = float(result.get_max())
    note(tally, "system", jaxrare.exact(path, text).value, theirs, f"seed {seed}, {parts[0]}")


def public(folder, model, properties, const, tally):
    if properties is None:
        program, asked = stormpy.parse_jani_model(str(folder / model))
    else:
        program = stormpy.parse_prism_program(str(folder / model), prism_compatibility=True)
        asked = stormpy.parse_properties(str(folder / properties), program)
    program, asked = stormpy.instantiate_constants(program, const, asked)
    values = {name: float(value) for name, value in re.findall(r"(\w+)=([^,]+)", const)}
    ours = jaxrare.exact_all(folder / model, properties=properties and folder / properties, const=values).answers
    for answer, property in zip(ours, asked, strict=True):
        (theirs,) = storm_values(stormpy.build_model(program, [property]), property)
        found = answer.result.value if answer.result.holds is None else float(answer.result.holds)
        note(tally, "public", found, theirs, f"{model}, {answer.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--public", type=Path)
    arguments, tally = parser.parse_args(), Counter()
    set_log_level(LogLevel.ERR)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.last):
            random_chain(seed, Path(folder) / "chain.prism", tally)
            random_system(seed, Path(folder) / "system.prism", tally)
    for case in PUBLIC if arguments.public else ():
        public(arguments.public, *case, tally)
    for (group, outcome), count in sorted(tally.items()):
        print(f"{group}: {count:,} {outcome}")
