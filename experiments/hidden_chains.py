"""Random Markov chains in which a mechanism that the target does not show carries 15% to 99.99% of the value.

A chain has a system, whose variables the target reads; surroundings, which now and then reach a rare condition; and a
mechanism by which that condition harms the system. Two numbers are tuned: `stress`, the system's own failure rates,
sets the value without the mechanism, and `load`, which drives the surroundings, sets the mechanism's share.

    python experiments/hidden_chains.py 0 24    # compares the solver with jaxrare.exact, on these seeds with few parts
"""

import itertools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from lumped import TRUE, Expression, Model, both, expression, minimum, power, where
from scipy.optimize import brentq

FIRST_HELD_OUT = 1000


class Case(NamedTuple):
    text: str
    question: str
    value: float
    kind: str
    share: float


class Harm(NamedTuple):
    """What a mechanism does to a system. By default, nothing."""

    rate: Callable = expression  # a failure rate, from its usual value
    surge: Expression | None = None  # enables further, fast failures
    jump: Expression | None = None  # makes a routine step do great damage
    repair: Expression = TRUE  # needed for a repair


# A system adds its variables and commands to the model, and sets the target.
def repairable(model, random, stress, harm, small):
    """Two or three classes of parts, of which too many are down."""
    names = ("pump", "valve", "motor")[: random.integers(2, 4)]
    sizes, limit = random.integers(3, 7 if len(names) > 2 else 10, len(names)), int(random.integers(4, 7))
    if small:
        sizes, limit = [2] * len(names), 4
    classes = [model.parts(name, int(size)) for name, size in zip(names, sizes, strict=True)]
    for down in classes:
        model.fail(down, harm.rate(0.05 * stress * 10 ** random.uniform(-0.5, 0.5)))
        model.repair(down, random.uniform(0.5, 1.6), harm.repair)
        surge = random.uniform(0.3, 1.2)
        if harm.surge is not None:
            model.fail(down, surge, harm.surge)
    if harm.jump is not None:
        model.switch_over(classes[:2] if len(classes) > 2 else classes[:1], 0.5, harm.jump)
    model.target = sum(classes[1:], classes[0]) >= limit


def tandem(model, random, stress, harm, small):
    """Two queues in series, which share a memory that overflows."""
    top = int(random.integers(9, 14))
    first, second = model.counter("first", top), model.counter("second", top)
    batch = 1 if harm.jump is None else where(harm.jump, top - int(random.integers(0, 4)), 1)
    model.command(first < top, harm.rate(stress), first=minimum(first + batch, top))
    model.command((first > 0) & (second < top), random.uniform(1.8, 3), first=first - 1, second=second + 1)
    model.command(both(second > 0, harm.repair), random.uniform(1, 1.6), second=second - 1)
    if harm.surge is not None:
        model.command((second < top) & harm.surge, random.uniform(4, 10), second=second + 1)
    model.target = first + second >= top


def error_counters(model, random, stress, harm, small):
    """Errors pile up in two memories until each is scrubbed."""
    full = []
    for name in ("cache", "disk"):
        top = int(random.integers(6, 11))
        errors = model.counter(name, top)
        burst = 1 if harm.jump is None else where(harm.jump, top - int(random.integers(0, 3)), 1)
        rate = harm.rate(stress * random.uniform(0.4, 1))
        model.command(errors < top, rate, **{name: minimum(errors + burst, top)})
        model.command(both(errors > 0, harm.repair), random.uniform(0.7, 1.5), **{name: 0})
        if harm.surge is not None:
            model.command((errors < top) & harm.surge, random.uniform(3, 8), **{name: errors + 1})
        full.append(errors.equals(top))
    model.target = full[0] | full[1]


SYSTEMS = (repairable, repairable, repairable, tandem, error_counters)


# Surroundings return their rare condition, and a level that is about 0 as a rule and 1 at worst.
def two_buffers(model, random, load):
    tops = [int(top) for top in random.integers(6, 11, 2)]
    a = model.queue("a", tops[0], load * random.uniform(0.4, 0.8), 1.0)
    b = model.queue("b", tops[1], load * random.uniform(0.15, 0.4), random.uniform(0.5, 0.9))
    condition = a + b >= sum(tops) - 1 if random.random() < 0.5 else a.equals(tops[0]) & b.equals(tops[1])
    return condition, (a + b) / sum(tops)


def three_buffers(model, random, load):
    a, b, c = (model.queue(name, 4, load * random.uniform(0.1, 0.4), random.uniform(0.5, 1)) for name in "abc")
    return a.equals(4) & b.equals(4) & (c >= 3), (a + b + c) / 12


def shortage(model, random, load):
    """Orders rise while the stock falls."""
    top = int(random.integers(7, 11))
    orders, stock = model.queue("orders", top, load * random.uniform(0.4, 0.8), 1.0), model.counter("stock", top, top)
    model.command(stock > 0, load * random.uniform(0.2, 0.5), stock=stock - 1)
    model.command(stock < top, random.uniform(0.5, 0.9), stock=stock + 1)
    return orders - stock >= top - int(random.integers(1, 3)), (orders + top - stock) / (2 * top)


def timeouts(model, random, load):
    """Timeouts in a row, which come only while a link is busy."""
    top = int(random.integers(12, 22))
    link, missed = model.queue("link", 2, random.uniform(0.4, 0.8), 1.0), model.counter("missed", top)
    model.command((link > 0) & (missed < top), load * random.uniform(1, 2), missed=missed + 1)
    model.command(missed > 0, random.uniform(0.5, 1), missed=0)
    return missed.equals(top), missed / top


def cooling(model, random, load):
    """Nearly all fans and chillers are down."""
    fans, chillers = model.parts("fan", 4), model.parts("chiller", 4)
    for down in (fans, chillers):
        model.fail(down, load * random.uniform(0.02, 0.1))
        model.repair(down, random.uniform(0.2, 0.5))
    return fans + chillers >= 7, (fans + chillers) / 8


def pick(random, options):
    return options[random.integers(len(options))]


def surroundings(model, random, load):
    # A DTMC is written as one command, which leaves no room for modules of parts.
    options = (two_buffers, three_buffers, shortage, timeouts, *(() if model.discrete else (cooling,)))
    return pick(random, options)(model, random, load)


def fast_while(condition, fast):
    return Harm(rate=lambda usual: where(condition, fast, usual))


# A mechanism adds the surroundings, and returns its harm if it is `hidden`. `fast` is a failure rate that soon brings
# the system down.
def in_rate(model, random, load, fast, hidden):
    condition, _ = surroundings(model, random, load)
    return fast_while(condition, fast) if hidden else Harm()


def in_guard(model, random, load, fast, hidden):
    condition, _ = surroundings(model, random, load)
    return Harm(surge=condition) if hidden else Harm()


def in_update(model, random, load, fast, hidden):
    condition, _ = surroundings(model, random, load)
    return Harm(jump=condition) if hidden else Harm()


def blocked_repair(model, random, load, fast, hidden):
    """The crew is called away for long. A short block would do little, since failures stay as rare as they were."""
    condition, _ = surroundings(model, random, load)
    away = model.counter("away", 1)
    model.command(away.equals(0) & condition, random.uniform(0.5, 2), away=1)
    model.command(away.equals(1), random.uniform(0.01, 0.05), away=0)
    return Harm(repair=away.equals(0)) if hidden else Harm()


def chain_of_conditions(model, random, load, fast, hidden):
    """Each stage can rise only while the one before is at its top."""
    top = int(random.integers(6, 10))
    condition = model.queue("backlog", top, load * random.uniform(0.5, 0.9), 1.0).equals(top)
    for name, top in (("heat", 4), ("leak", 2))[: random.integers(1, 3)]:
        stage = model.counter(name, top)
        model.command((stage < top) & condition, random.uniform(0.4, 1.2), **{name: stage + 1})
        model.command(stage > 0, random.uniform(0.4, 1), **{name: stage - 1})
        condition = stage.equals(top)
    return fast_while(condition, fast) if hidden else Harm()


def steep_rate(model, random, load, fast, hidden):
    _, level = surroundings(model, random, load)
    extra = power(level, int(random.integers(14, 31))) * fast
    return Harm(rate=lambda usual: extra + usual) if hidden else Harm()


def race(model, random, load, fast, hidden):
    """A protocol goes wrong if its messages come in one order. No step is rare, and its states are in no order."""
    length = int(random.integers(10, 16))
    names = [int(name) for name in random.permutation(length + 1)]
    state, line = model.counter("protocol", length, names[0]), model.counter("line", 1)
    model.command(line.equals(0), random.uniform(0.6, 1.2), line=1)
    model.command(line.equals(1), random.uniform(0.6, 1.2), line=0)
    for step in range(length):
        here = state.equals(names[step])
        model.command(here & line.equals(step % 2), load * random.uniform(1.5, 4), protocol=names[step + 1])
        if step:
            model.command(here, random.uniform(0.6, 1.4), protocol=names[random.integers(min(step, 3))])
    confused = state.equals(names[-1])
    model.command(confused, random.uniform(0.2, 0.6), protocol=names[0])
    return fast_while(confused, fast) if hidden else Harm()


def retry_storm(model, random, load, fast, hidden):
    """Retries collide and breed more, so a second stable level exists. Wear is only linear in them."""
    top = int(random.integers(50, 70))
    retries = model.counter("retries", top)
    # The second level exists if the last factor is over about 1. A throttle keeps the retries far below it.
    collisions = retries * (retries - 1) * (expression(top) - retries) * (1.6 / top**2 * (0.9 + 1.5 * load))
    model.command(retries < (top if hidden else 8), collisions + random.uniform(0.05, 0.2), retries=retries + 1)
    model.command(retries > 0, retries * 0.4, retries=retries - 1)
    wear = retries * random.uniform(0.5, 1.5) + 1
    return Harm(rate=lambda usual: wear * usual)


def ring_buffer(model, random, load, fast, hidden):
    """The writer catches up with the reader. Both go round and round, so no value of either is rare."""
    size, pace = int(random.integers(10, 14)), random.uniform(2, 5)
    head, tail = model.counter("head", size - 1), model.counter("tail", size - 1)
    next_head, next_tail = (where(pointer < size - 1, pointer + 1, 0) for pointer in (head, tail))
    full = next_head.equals(tail)
    model.command(~full, pace * load * random.uniform(0.4, 0.7), head=next_head)
    model.command(~head.equals(tail), pace, tail=next_tail)
    return fast_while(full, fast) if hidden else Harm()


def start_stop_fatigue(model, random, load, fast, hidden):
    """Routine starts use up a compressor's life, cold ones faster. Nothing undoes that: only time is short."""
    life, cold_cost = int(random.integers(36, 56)), int(random.integers(2, 4))
    duty, fatigue = model.counter("duty", 2), model.counter("fatigue", life)
    cold, warm, running = (duty.equals(state) for state in range(3))
    model.command(cold, load * random.uniform(0.15, 0.4), duty=2, fatigue=minimum(fatigue + cold_cost, life))
    model.command(warm, load * random.uniform(0.8, 2), duty=2, fatigue=minimum(fatigue + 1, life))
    model.command(running, random.uniform(1, 2.5), duty=1)
    model.command(warm, random.uniform(0.3, 0.8), duty=0)
    return Harm(surge=running & fatigue.equals(life)) if hidden else Harm()


class Kind(NamedTuple):
    name: str
    mechanism: Callable
    systems: tuple = SYSTEMS


KINDS = (
    Kind("rate", in_rate),
    Kind("guard", in_guard),
    Kind("update", in_update),
    Kind("blocked repair", blocked_repair),
    Kind("chain of conditions", chain_of_conditions),
    Kind("steep rate", steep_rate),
    Kind("race", race),
    Kind("retry storm", retry_storm, (repairable,)),
    Kind("ring buffer", ring_buffer),
    Kind("start-stop fatigue", start_stop_fatigue),
)


def kind_of(seed):
    if seed < FIRST_HELD_OUT:
        return KINDS[seed % len(KINDS)]
    from hidden_held_out import CHAINS

    return (*KINDS, *CHAINS)[seed % (len(KINDS) + len(CHAINS))]


def add_decoys(model, random, harm, small):
    """Routine traffic, which makes the paths long, and rare conditions that change nothing or little."""
    # In a DTMC every command takes steps from the others, so the solver could not leave these out.
    if not model.discrete:
        pace = random.uniform(1, 4)
        model.queue("jobs", 1 if small else 5, pace * random.uniform(0.5, 0.9), pace, solved=False)
    for name in () if model.discrete else ("log", "mail")[: pick(random, (0, 1) if small else (0, 0, 1, 2))]:
        top = 1 if small else int(random.integers(4, 10))
        length = model.queue(name, top, random.uniform(0.05, 0.25), random.uniform(0.6, 1.2), solved=False)
        alarm = model.counter(f"{name}_alarm", 1, solved=False)
        model.command(alarm.equals(0) & length.equals(top), 2.0, **{alarm.text: 1})
        model.command(alarm.equals(1), 0.1, **{alarm.text: 0})
    # This one doubles the solver's states.
    if random.random() < 0.5 and math.prod(top + 1 for top, _ in model.ranges.values()) < 70:
        worn, factor = model.counter("worn", 1), random.uniform(1.05, 1.3)
        model.command(worn.equals(0), 10 ** random.uniform(-8, -4), worn=1)
        return harm._replace(rate=lambda usual: harm.rate(usual) * where(worn.equals(1), factor, 1))
    return harm


def build(kind, key, stress, load, hidden, small=False):
    # Streams of their own keep the system's numbers the same whatever the mechanism draws.
    random, for_mechanism, for_system = np.random.default_rng(key).spawn(3)
    system, form = pick(random, kind.systems), random.random()
    model = Model(discrete=system is not repairable and form > 0.6)
    fast = random.uniform(0.5, 2) if system is repairable else random.uniform(5, 10)
    harm = add_decoys(model, random, kind.mechanism(model, for_mechanism, load, fast, hidden), small)
    system(model, for_system, stress, harm, small)
    if form < 0.25:
        done = model.counter("done", 1)
        model.command(done.equals(0), 1 / random.uniform(10, 25), done=1)
        model.stop = done.equals(1)
    else:
        model.bound = int(random.integers(60, 250) if model.discrete else random.integers(15, 45))
    return model


def tune(value_at, wanted, low):
    """The number from `low` to 1 whose value is about the wanted one, or the nearer end."""
    gaps = {}

    def gap(log):
        if log not in gaps:
            gaps[log] = math.log(max(value_at(math.exp(log)), 1e-300) / wanted)
        return 0 if abs(gaps[log]) < 0.1 else gaps[log]

    if gap(0.0) <= 0:
        return 1.0
    return low if gap(math.log(low)) >= 0 else math.exp(brentq(gap, math.log(low), 0.0, xtol=0.01))


def draw_share(random):
    """Half of the shares are moderate, and half leave the visible part only 1e-1 to 1e-4."""
    return random.uniform(0.2, 0.9) if random.random() < 0.5 else 1 - 10 ** random.uniform(-3.9, -1)


def tuned(kind, key):
    """The stress and the load for a random value and share."""
    random = np.random.default_rng([*key, 1])
    gain = 1 / (1 - draw_share(random))
    visible = 10 ** random.uniform(-11.8, -6.2 - math.log10(gain))

    def value(stress, load, hidden):
        return build(kind, key, stress, load, hidden).solve(rough=True)

    stress = tune(lambda stress: value(stress, 0.3, False), visible, 1e-3)
    # Under a lighter load the condition would be a few rare steps away, not many ordinary ones.
    return stress, tune(lambda load: value(stress, load, True), visible * gain, 0.15)


def case(seed, hidden=True, small=False):
    """If not `hidden`, the surroundings stay and do no harm. A `small` case's states can be listed."""
    kind = kind_of(seed)
    # Some draws cannot reach the ranges, and are made again.
    for attempt in itertools.count():
        key = seed, attempt
        stress, load = tuned(kind, key)
        without, value = (build(kind, key, stress, load, harmful).solve() for harmful in (False, True))
        if without >= 1e-12 and value <= 1e-6 and 0.15 <= 1 - without / value <= 0.9999:
            break
    model = build(kind, key, stress, load, hidden, small)
    if small:
        without, value = (build(kind, key, stress, load, harmful, small).solve() for harmful in (False, True))
    value = value if hidden else without
    return Case(model.text(), model.question(), value, kind.name, 1 - without / value)


def check(seeds):
    from planted_chains import load

    import jaxrare

    for seed in seeds:
        chain = case(seed, small=True)
        error = jaxrare.exact(load(chain.text), chain.question).value / chain.value - 1
        print(
            f"{seed:5} {chain.kind:20} {chain.text[:4]} {chain.question:32} {chain.value:.3e} off by {error:.0e}",
            flush=True,
        )
        assert abs(error) < 1e-6


if __name__ == "__main__":
    check(range(*map(int, sys.argv[1:])))
