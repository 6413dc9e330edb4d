"""Highly reliable Markovian systems (L'Ecuyer, Blanchet, Tuffin and Glynn, 2007, section 5)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxrare.families.markov.expressions.expression import Expr, all_of, apply, constant
from jaxrare.families.markov.models.rules import Rules, add_command
from jaxrare.runtime.errors import InputError, unknown, whole_number

Failed = Mapping[str, Expr]
Number = float | Callable[[Failed], Any]


@dataclass(frozen=True)
class Component:
    """A type of component. A rate, order or probability may be a function of {name: number failed}.

    Args:
        name: also the model's variable, which counts the failed ones.
        count: how many there are.
        failure_rate, order: each active component fails at the rate failure_rate * eps ** order.
        repair_rate: the rate of one repairer.
        active: at most this many can fail at a time, the rest being cold spares; all if None.
        propagation: pairs of a probability, and {name: number} that a failure then takes with it.
        group: if set, repair waits for this many failures, and one repairer restores them all at once.
        repairers: at most this many work on this type.
        priority: types of higher priority take the shared repairers first; ties go by position.
        lifetime, repair_time: in place of a rate, a law of `jaxrare.laws` or `scipy.stats`, or a fixed time.
    """

    name: str
    count: int
    failure_rate: Number = 1.0
    repair_rate: Number = 1.0
    _: KW_ONLY
    order: Number = 1
    active: int | None = None
    propagation: Sequence[tuple[Number, Mapping[str, int]]] = ()
    group: int | None = None
    repairers: int | None = None
    priority: float = 0
    lifetime: Any = None
    repair_time: Any = None


def markovian_system(
    components: Sequence[Component], down: Callable[[Failed], Any], eps: float, repairers: int | None
) -> Rules:
    rules = Rules("ctmc", question='P=? [ X (!"up" U "down") ]')
    counts = {kind.name: whole_number(f"The count of {kind.name}", kind.count) for kind in components}
    failed = {kind.name: rules.variable(kind.name, 0, counts[kind.name]) for kind in components}
    rarity = constant(eps)
    for kind in components:
        _add_failures(rules, kind, failed, counts, rarity)
    free: Any = None if repairers is None else whole_number("repairers", repairers)
    for kind in sorted(components, key=lambda kind: -kind.priority):
        here = failed[kind.name]
        if kind.group is None:
            wanted, after = _capped(here, kind.repairers, f"The repairers of {kind.name}"), here - 1
        else:
            wanted, after = (here >= whole_number(f"The group of {kind.name}", kind.group)).where(1, 0), constant(0)
        working = wanted if free is None else apply("min", wanted, free)
        free = None if free is None else free - working
        repair = working * _number(kind.repair_rate, failed), {here: after}
        add_command(rules, working > 0, [repair], f"the repair of {kind.name}", None, None)
    rules.label("up", all_of(number == 0 for number in failed.values()))
    rules.label("down", down(failed))
    return rules


def _number(value: Number, failed: Failed) -> Any:
    return value(failed) if callable(value) else value


def _capped(number: Expr, most: int | None, what: str) -> Expr:
    return number if most is None else apply("min", number, whole_number(what, most))


def _add_failures(rules: Rules, kind: Component, failed: Failed, counts: Mapping[str, int], rarity: Expr) -> None:
    spreads = [(_number(probability, failed), others) for probability, others in kind.propagation]
    fixed = math.fsum(probability for probability, _ in spreads if not isinstance(probability, Expr))
    if fixed > 1 + 1e-12:
        raise InputError(f"The propagation probabilities of {kind.name} sum to {fixed:g}, more than 1.")
    alone = max(1 - fixed, 0) - sum(probability for probability, _ in spreads if isinstance(probability, Expr))
    branches = []
    for probability, others in [(alone, {}), *spreads]:
        lost = {name: whole_number(f"The number of {name} lost", number) for name, number in others.items()}
        for name in sorted(lost.keys() - failed.keys()):
            raise unknown("component", name, failed)
        updates = {kind.name: failed[kind.name] + 1}
        for name, number in lost.items():
            updates[name] = apply("min", updates.get(name, failed[name]) + number, counts[name])
        branches.append((probability, updates))
    active = _capped(counts[kind.name] - failed[kind.name], kind.active, f"The active number of {kind.name}")
    rate = active * (_number(kind.failure_rate, failed) * rarity ** _number(kind.order, failed))
    add_command(rules, active > 0, branches, f"the failure of {kind.name}", None, None, rate)
