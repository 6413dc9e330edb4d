"""Fault trees that have no modules and are too large to list, with values that owe nothing to the package."""

import itertools
import random

import numpy as np
from scipy import integrate


def _at_least(count, chances):
    """Of independent events, which are along the first axis."""
    exactly = [np.ones(chances.shape[1:])]
    for chance in chances:
        exactly = [a * (1 - chance) + b * chance for a, b in zip([*exactly, 0], [0, *exactly], strict=True)]
    return sum(exactly[count:])


def powered(needed, units, seed=0):
    """Its text, and its unreliability at time 1. A unit has a pump with a cold spare, three of four sensors, and a
    board. A supply feeds one pump and one sensor of every unit. Given when that fails, the units are independent.
    """
    draw, supply = random.Random(seed), 1e-6
    rates = [[float(f"{x * draw.uniform(0.5, 2):.3g}") for x in (1e-3, 1e-3, 1e-6, *[5e-3] * 4)] for _ in range(units)]
    lines = ["toplevel top;", f"top vot{needed} {' '.join(f'U{i}' for i in range(units))};", f"supply lambda={supply};"]
    lines.append(f"feeds fdep supply {' '.join(f'A{i} S{i}_0' for i in range(units))};")
    for i, (pump, spare, board, *sensors) in enumerate(rates):
        lines += [f"U{i} or P{i} V{i} H{i};", f"P{i} csp A{i} B{i};", f"V{i} 3of4 S{i}_0 S{i}_1 S{i}_2 S{i}_3;"]
        lines += [f"A{i} lambda={pump};", f"B{i} lambda={spare} dorm=0;", f"H{i} lambda={board};"]
        lines += [f"S{i}_{j} lambda={rate};" for j, rate in enumerate(sensors)]

    def unit_fails(cut, pump, spare, board, *sensors):
        def spare_follows(start):
            return pump * np.exp(-pump * start) * -np.expm1(-spare * (1 - start))

        pumping = integrate.quad(spare_follows, 0, cut, epsabs=0)[0] + spare_follows(cut) / pump
        failed = -np.expm1(-np.array(sensors))
        failed[0] = 1 if cut < 1 else failed[0]
        return -np.expm1(np.log1p(-pumping) + np.log1p(-_at_least(3, failed)) - board)

    def given(cut):
        return _at_least(needed, np.array([unit_fails(cut, *each) for each in rates]))

    early = integrate.quad(lambda cut: supply * np.exp(-supply * cut) * given(cut), 0, 1, epsabs=0)[0]
    return "\n".join(lines), early + np.exp(-supply) * given(1)


def pooled(needed, gates, spares, rate=1e-4):
    """The same for gates that share a pool of cold spares. All rates are alike, so only the failures' number counts."""
    pool = " ".join(f"S{j}" for j in range(spares))
    lines = ["toplevel top;", f"top vot{needed} {' '.join(f'G{i}' for i in range(gates))};"]
    lines += [f"G{i} csp A{i} {pool}; A{i} lambda={rate};" for i in range(gates)]
    lines += [f"S{j} lambda={rate} dorm=0;" for j in range(spares)]
    rates = rate * np.array([*[gates] * spares, *range(gates, gates - needed, -1), 0])
    generator = np.diag(-rates) + np.diag(rates[:-1], 1)
    term, value = np.eye(len(rates))[0], 0.0
    for order in range(1, len(rates) + 30):
        term = term @ generator / order
        value += term[-1]
    return "\n".join(lines), value


def repaired(needed, groups, rate=1e-3):
    """Its text, and its mean time to failure. A group is down while three of its five repaired events are.

    The groups are alike, so a state is how many of them have each number of events down.
    """
    lines = ["toplevel top;", f"top vot{needed} {' '.join(f'G{i}' for i in range(groups))};"]
    for i in range(groups):
        lines.append(f"G{i} 3of5 {' '.join(f'A{i}_{j}' for j in range(5))};")
        lines += [f"A{i}_{j} lambda={rate} repair=1;" for j in range(5)]
    states, moves = [(0,) * groups], []
    for state in states:
        moves.append({})
        for i, down in enumerate(state):
            for change, speed in ((1, (5 - down) * rate), (-1, down)):
                after = tuple(sorted((*state[:i], down + change, *state[i + 1 :])))
                after = "failed" if sum(each >= 3 for each in after) >= needed else after
                if speed:
                    moves[-1][after] = moves[-1].get(after, 0) + speed
                    states += [after] * (after != "failed" and after not in states)
    # Elimination without subtraction: the time until failing or reaching an earlier state.
    table = np.array([[*(row.get(other, 0) for other in states), row.get("failed", 0), 1.0] for row in moves])
    for last in range(len(states) - 1, 0, -1):
        table[last, last] = 0
        table[:last] += np.outer(table[:last, last], table[last] / table[last, :-1].sum())
        table[:last, last] = 0
    return "\n".join(lines), table[0, -1] / table[0, -2]


def triples(events, count, chance):
    """Its text, and Bonferroni's bounds on its value. It fails with any of some random sets of three events."""
    sets = random.Random(0).sample(list(itertools.combinations(range(events), 3)), count)
    lines = ["toplevel top;", f"top or {' '.join(f'G{i}' for i in range(count))};"]
    lines += [f"G{i} and E{a} E{b} E{c};" for i, (a, b, c) in enumerate(sets)]
    lines += [f"E{i} prob={chance};" for i in range(events)]
    pairs = sum(chance ** len({*one, *other}) for one, other in itertools.combinations(sets, 2))
    return "\n".join(lines), (count * chance**3 - pairs, count * chance**3)
