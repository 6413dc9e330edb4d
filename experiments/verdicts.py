"""How often the verdict lets a wrong interval pass, and how often it doubts a sound estimator."""

import argparse
from pathlib import Path

import jaxrare
from jaxrare.paths.runner import member

EXAMPLES = Path(__file__).parents[1] / "examples"
CYCLE = 'P=? [ X (!"up" U "down") ]'


def plant(name, eps):
    return jaxrare.load(EXAMPLES / name, const={"eps": eps})


def traps():
    for eps in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        settings = {"method": "sfb", "options": {"rho": 0.8}, "paths": 10_000}
        yield f"hidden path, ε={eps:g}", plant("hidden-path.pm", eps), CYCLE, settings
    for b in (40, 50, 60, 70, 100):
        yield f"queue, B={b}", jaxrare.mm1b(b, 0.4), None, {"method": "sfb", "options": {"rho": 0.9}, "paths": 100_000}
    for K in (30, 50, 70, 90):
        settings = {"proposal": [[0.4, 0.6], [0.5, 0.5]], "paths": 100_000}
        yield f"two states, K={K}", jaxrare.load("two-state", const={"K": K}), None, settings


def sound():
    yield "swap, M/M/1/20", jaxrare.mm1b(20, 0.2), None, {"method": "swap"}, (0, 10**6)
    learning = {"method": "ce", "options": {"iterations": 3, "paths": 30_000}}
    yield "CE, M/M/1/20", jaxrare.mm1b(20, 0.05), None, learning, (0, 10**6)
    yield "BFB, hidden path", plant("hidden-path.pm", 1e-6), CYCLE, {"method": "bfb"}, (0, 10**6)
    yield "zva, six types", plant("six-types.sm", 1e-3), CYCLE, {"method": "zva"}, (10**6,)


def repeated(model, question, seeds, **settings):
    first = jaxrare.estimate(model, question, key=0, **settings)
    yield first
    if settings.get("method") == "zva":
        # Exploring does not depend on the seed, and would take nearly all the time.
        model, question = member(first._run.details.replay.samplers, 0), None
        settings = {name: value for name, value in settings.items() if name in ("paths", "rel_error")}
    yield from (jaxrare.estimate(model, question, key=seed, **settings) for seed in range(1, seeds))


def shares(model, question, seeds, **settings):
    """Of the runs: those that hold the exact value, those that say ok, and those that say ok but miss it."""
    value, results = jaxrare.exact(model, question).value, repeated(model, question, seeds, **settings)
    outcomes = [(result.interval[0] <= value <= result.interval[1], result.verdict == "ok") for result in results]
    return [sum(column) / seeds for column in zip(*((held, ok, ok and not held) for held, ok in outcomes), strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trap-seeds", type=int, default=200)
    parser.add_argument("--sound-seeds", type=int, default=1000)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    print("| trap | intervals that hold | ok but wrong | the same, --max-states 0 |\n|---|---|---|---|")
    for name, model, question, settings in (x for x in traps() if arguments.only in x[0]):
        solved, blind = (shares(model, question, arguments.trap_seeds, max_states=n, **settings) for n in (10**6, 0))
        print(f"| {name} | {solved[0]:.1%} | {solved[2]:.1%} | {blind[2]:.1%} |", flush=True)
    print("\n| estimator | --max-states | 10,000 paths: hold, ok | --rel-error 0.02: hold, ok |\n|---|---|---|---|")
    for name, model, question, settings, limits in (x for x in sound() if arguments.only in x[0]):
        for limit in limits:
            stops = {"paths": 10_000}, {"rel_error": 0.02}
            found = (shares(model, question, arguments.sound_seeds, max_states=limit, **settings, **x) for x in stops)
            print(f"| {name} | {limit:g} | " + " | ".join(f"{x[0]:.1%}, {x[1]:.1%}" for x in found) + " |", flush=True)
