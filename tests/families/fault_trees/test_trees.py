"""Fault trees by their modules, the causes of their failure, and the methods that sample them."""

import itertools
import math
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from large_trees import pooled, powered, repaired, triples
from random_trees import random_tree
from support import EXAMPLES, approx, holds, seeds, slow, strict_json

import jaxrare
from jaxrare.api.estimate import explained
from jaxrare.families.fault_trees.solvers import layers, modular
from jaxrare.families.fault_trees.solvers.circuit import Circuit, Grouped, diagram_of
from jaxrare.families.fault_trees.solvers.promise import Promise
from jaxrare.families.fault_trees.structure import Explanation, translation_of
from jaxrare.families.markov.readers.questions import any_question
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING, Solver
from jaxrare.runtime.budget import Budget

BY_ONE = 'P=? [ F<=1 "failed" ]'
MEAN_TIME = 'T=? [ F "failed" ]'
COOLING = EXAMPLES / "cooling.dft"


def with_repairs(seed):
    """A dynamic tree and some events with repair, which may have phases, under static gates."""
    draw, lines = random.Random(seed), random_tree(seed, events=4, depth=2).splitlines()
    names = [lines[0].removeprefix("toplevel ").rstrip(";")]
    for number in range(4):
        lines.append(f"R{number} lambda={draw.uniform(0.1, 1):.2f} repair=2 phases={draw.choice([1, 1, 2])};")
        names.append(f"R{number}")
    for number in range(4):
        inputs = draw.sample(names, 2) + names[-1:] * (number > 0)
        lines.append(f"V{number} vot{draw.choice([1, 1, 2])} {' '.join(inputs)};")
        names.append(f"V{number}")
    return "\n".join(["toplevel V3;", *lines[1:]])


@pytest.mark.slow
@pytest.mark.exhaustive
@given(seeds)
@settings(max_examples=25)
def test_modules_give_what_the_whole_chain_gives(tree, seed):
    model = tree(with_repairs(seed))
    whole = jaxrare.enumerate_states(model)
    for formula in ("P=? [ F<=0.7 {} ]", "P=? [ F[1,1] {} ]", "S=? [ {} ]", "T=? [ F {} ]", "P=? [ G<=0.7 !{} ]"):
        for question in (formula.format(label) for label in ('"failed"', '"V1_failed"')):
            assert jaxrare.exact(model, question).value == approx(jaxrare.exact(whole, question).value, 1e-8), question


def random_circuit(seed, leaves):
    """Also the rows of its truth table, its value in each, and a chance for each leaf."""
    draw, circuit = random.Random(seed), Circuit()
    rows = np.array(list(itertools.product([False, True], repeat=leaves)))
    conditions = [(circuit.new_leaf(), column) for column in rows.T]
    for _ in range(leaves - 1):
        inputs, threshold = [conditions[-1], *draw.sample(conditions, 2)], draw.randint(1, 3)
        nodes, columns = zip(*inputs, strict=True)
        conditions.append((circuit.at_least(threshold, nodes), np.sum(columns, axis=0) >= threshold))
    chances = np.array([10 ** -draw.uniform(0.1, 3) for _ in range(leaves)])
    return Grouped(circuit, conditions[-1][0]), rows, conditions[-1][1], chances


@given(seeds)
def test_a_diagram_gives_the_chances_slopes_and_minimal_cut_sets_of_a_truth_table(seed):
    circuit, rows, table, chances = random_circuit(seed, 6)
    diagram = diagram_of(circuit, Budget())

    def chance(of_leaves):
        return np.where(rows, of_leaves, 1 - of_leaves).prod(axis=1) @ table

    logs = np.log(chances).tolist()
    assert math.exp(diagram.log_chances(logs)[diagram.root]) == approx(chance(chances))
    slopes = [chance(np.where(unit, 1, chances)) - chance(np.where(unit, 0, chances)) for unit in np.eye(6)]
    assert np.exp(diagram.log_birnbaum(logs)) == approx(slopes, 1e-6, 1e-15)
    sets = [frozenset(np.flatnonzero(row).tolist()) for row in rows[table]]
    minimal = sorted((x for x in sets if not any(other < x for other in sets)), key=lambda x: -chances[list(x)].prod())
    assert [frozenset(found) for _, found in diagram.cut_sets(logs)] == minimal


@given(seeds, strategies.sampled_from([1, 2, 4, 4096]))
def test_layers_of_any_width_bound_the_chance_of_a_truth_table(seed, width):
    circuit, rows, table, chances = random_circuit(seed, 12)
    value, logs = np.where(rows, chances, 1 - chances).prod(axis=1) @ table, np.log(chances).tolist()
    bounds = layers._LayeredDiagram(circuit).bounds(logs, width, Budget())
    assert bounds.gap == 0 or width < 4096
    assert bounds.gap == math.inf or bounds.chance * (1 - 1e-12) <= value <= bounds.chance * (1 + bounds.gap + 1e-12)
    lower = layers.lower_diagram(circuit, bounds)
    assert math.exp(lower.log_chances(logs)[lower.root]) == approx(bounds.chance)
    assert not any(lower.holds(set(np.flatnonzero(row).tolist())) for row in rows[~table][::16])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_static_tree_without_a_small_diagram_is_bounded_by_its_likeliest_failures(tree):
    text, value = triples(30, 200, 1e-4)
    result = jaxrare.estimate(tree(text), BY_ONE, key=0, time_limit=120)
    assert result.verdict == "ok" and "cut off at its likeliest failures" in result.warnings[0]
    assert result.interval[0] < value[1] and value[0] < result.interval[1] and result.rel_error < 1e-3
    assert [way.probability for way in result.causes.ways] == approx([1e-12] * 10)
    assert sum(each.elasticity for each in result.causes.importance.values()) == approx(3, 0.02)
    with pytest.raises(jaxrare.LimitError, match=r"too many events .* between 0\.\d+ and"):
        Solver(10**6, BEFORE_SAMPLING._replace(tolerated_gap=1e-3)).solve(
            model := tree(triples(40, 300, 0.05)[0]), any_question(model, BY_ONE)
        )


def test_many_subsystems_on_a_few_shared_supplies_have_a_small_promise(tree):
    """The supplies must be tested first. At the bottom of the diagram, every function of them would need a node."""
    lines = ["toplevel T;", f"T or {' '.join(f'V{i}' for i in range(12))};"]
    lines += [f"N{j} lambda=1e-5; F{j} fdep N{j} {' '.join(f'E{i}_{j}' for i in range(12))};" for j in range(6)]
    for i in range(12):
        lines += [f"V{i} 2of3 G{i}_0 G{i}_1 G{i}_2;", *(f"E{i}_{j} lambda=1e-4 dorm=0;" for j in range(6))]
        lines += [f"G{i}_{j} csp E{i}_{j} E{i}_3 E{i}_4 E{i}_5;" for j in range(3)]
    assert Promise(translation_of(tree("\n".join(lines))), 1.0, Budget(2e9)).operations < 20_000


def test_a_static_tree_of_thousands_of_events_is_solved_below_the_range_of_a_float(tree):
    gates = "".join(f"G{i} or A{i} B{i} C; A{i} prob=1e-3; B{i} lambda=2e-3;" for i in range(1000))
    model = tree(f"toplevel T; T and {' '.join(f'G{i}' for i in range(1000))}; C lambda=0; {gates}")
    result = jaxrare.exact(model, BY_ONE)
    assert result.log10_value == approx(1000 * math.log10(1 - 0.999 * math.exp(-2e-3)))
    assert result.causes.ways[0].events == [f"B{i}" for i in range(1000)]


def in_parallel(count, unit):
    return f"T and {' '.join(f'U{i}' for i in range(count))};" + "".join(
        unit.replace("#", str(i)) for i in range(count)
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (in_parallel(200, "U# lambda=1e-3;"), 1e3 * sum(1 / n for n in range(1, 201))),
        # A hot spare makes a module of what is two events in parallel.
        (in_parallel(30, "U# hsp A# B#; A# lambda=2; B# lambda=2;"), sum(1 / n for n in range(1, 61)) / 2),
        # Half of the mean comes from a case of one in 1e15, long after all else is over.
        (
            "T or G S; G and F C; F lambda=1; S lambda=1e-15; C prob=0.9999999999999990;",
            1 + (1 - 0.999999999999999) * 1e15,
        ),
        ("T or A B; A lambda=1 phases=5000; B lambda=1e-4;", -math.expm1(-5000 * math.log1p(1e-4)) * 1e4),
        ("T or A G; A lambda=1e-9; G csp B C; B lambda=1e4; C lambda=1e-9 dorm=0;", 5e8),
        ("T and A G; A lambda=1; G pand B C; B lambda=1; C lambda=1;", math.inf),
        ("T or A B; A prob=1; B lambda=1;", 0),
    ],
    ids=["parallel", "modules", "plateau", "sharp", "stiff", "may last", "at once"],
)
def test_a_mean_time_is_the_integral_over_independent_parts(tree, text, value):
    assert jaxrare.exact(tree("toplevel T;" + text), MEAN_TIME, max_states=6000).value == approx(value, 1e-9)


def test_a_mean_time_of_many_repaired_groups_in_series(tree):
    text, together = repaired(1, 12, rate=1e-5)
    assert jaxrare.exact(tree(text), MEAN_TIME).value == approx(together, 1e-9)


def test_the_classical_importances_of_a_static_tree(tree):
    causes = jaxrare.exact(tree("toplevel T; T or A G; G and B C; A prob=0.01; B prob=0.2; C prob=0.1;"), BY_ONE).causes
    top = 1 - 0.99 * 0.98
    assert [(way.events, way.share) for way in causes.ways] == [
        (["B", "C"], approx(0.02 / top)),
        (["A"], approx(0.01 / top)),
    ]
    found = causes.importance["C"]
    assert (found.birnbaum, found.achievement_worth) == approx((0.99 * 0.2, (1 - 0.99 * 0.8) / top))
    assert found.criticality == found.elasticity == approx(0.99 * 0.02 / top)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_elasticities_are_the_slopes_of_the_exact_value(tree, seed):
    text = random_tree(seed, events=7)
    causes = jaxrare.exact(tree(text), BY_ONE).causes
    numbers = list(re.finditer(r'"(\w+)" (?:lambda|prob|pdep)=([0-9.]+)', text))
    for match in numbers if causes else ():
        moved = (
            text[: match.start(2)] + repr(float(match[2]) * math.exp(x)) + text[match.end(2) :] for x in (1e-4, -1e-4)
        )
        up, down = (jaxrare.exact(tree(each), BY_ONE).value for each in moved)
        assert causes.importance[match[1]].elasticity == approx(math.log(up / down) / 2e-4, 1e-5, 1e-6), match[1]
    assert causes or jaxrare.exact(tree(text), BY_ONE).value == 0


def test_a_way_lists_its_events_in_an_order_that_fails_and_has_their_chance_alone(run):
    causes = strict_json(run, f"exact {COOLING} --property '{BY_ONE}'")["causes"]
    ways = {tuple(way["events"]): way["probability"] for way in causes["ways"]}
    assert set(next(iter(ways))) == {"Leak", "Flooding"}
    assert ways["Switch", "Mains"] == approx(1e-8 * 1e-4 / 2, 1e-4)
    assert not any(set(a) < set(b) for a in ways for b in ways)
    assert sum(way["share"] for way in causes["ways"]) == approx(1, 1e-3)
    assert "Switch, Mains" in run(f"estimate {COOLING} --property '{BY_ONE}'")[1]


@pytest.mark.parametrize(("formula", "measure"), [("F<=100", "unreliability"), ("F[100,100]", "unavailability")])
def test_with_repair_the_causes_are_those_of_the_question(tree, formula, measure):
    rates = {"Glitch": 1e-5, "Crack": 1e-8, "A": 1e-3, "B": 2e-3, "C": 1e-4}

    def solved(**changed):
        events = "".join(
            f"{name} lambda={x} repair={0 if name == 'Crack' else 10};" for name, x in (rates | changed).items()
        )
        return jaxrare.exact(
            tree(f"toplevel T; T or Glitch Crack G; G 2of3 A B C; {events}"), f'P=? [ {formula} "failed" ]'
        )

    result = solved()
    assert (result.causes.of, result.causes.log10_value) == (measure, approx(result.log10_value))
    for name, rate in rates.items():
        slope = math.log(solved(**{name: rate * 1.001}).value / result.value) / math.log(1.001)
        assert result.causes.importance[name].elasticity == approx(slope, 2e-3), name
    ways = {frozenset(way.events): way.probability for way in result.causes.ways}
    assert ways[frozenset("AB")] == approx(solved(Glitch=0, Crack=0, C=0).value, 1e-6) and len(ways) == 5


@pytest.mark.parametrize("case", [lambda: powered(2, 2), lambda: pooled(2, 4, 2)])
def test_the_large_families_have_their_values_where_they_can_be_listed(tree, case):
    text, value = case()
    assert jaxrare.exact(tree(text), BY_ONE).value == approx(value, 1e-7)
    assert jaxrare.exact(tree(repaired(2, 2)[0]), MEAN_TIME).value == approx(repaired(2, 2)[1])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_narrow_repetitions_are_unbiased_and_their_intervals_hold(tree):
    text, value = powered(2, 3)
    model = tree(text)
    settings = {"method": "sequences", "options": {"size": 16}, "paths": 16 * 12, "max_states": 0}
    results = [jaxrare.estimate(model, BY_ONE, key=key, **settings) for key in range(20)]
    ratios = np.array([result.estimate / value for result in results])
    assert 0 < ratios.std() < 0.1 and abs(ratios.mean() - 1) < 4.5 * ratios.std() / 20**0.5
    assert sum(holds(result, value) for result in results) >= 16


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("case", [slow(lambda: powered(4, 10)), slow(lambda: pooled(2, 30, 4))])
def test_auto_answers_a_tree_that_has_no_modules_and_cannot_be_listed(tree, case):
    text, value = case()
    result = jaxrare.estimate(tree(text), BY_ONE, key=0, rel_error=0.05, max_states=20_000)
    assert (result.method, result.verdict) == ("sequences", "ok") and result.estimate == approx(
        value, 2 * result.rel_error
    )
    assert 10**result.causes.log10_value == approx(value, 6 * result.causes.error + 1e-4)


def test_a_decoy_that_crowds_out_half_of_the_event_widens_the_interval(tree):
    """The decoy's events are likely, but it wants two of them in both orders. The route beside it is as likely as D."""
    fast = [f"X{i}" for i in range(30)]
    text = f"""toplevel T; T or Decoy Route D; Decoy and Votes Both; Votes vot6 {" ".join(fast)}; Both and P Q;
        P pand Y Z; Q pand Z Y; Y lambda=0.05; Z lambda=0.05; Route csp A B C; F fdep Never A X0 Y D; Never lambda=0;
        A lambda=1e-5; B lambda=1e-5 dorm=0; C lambda=6e-5 dorm=0; D lambda=1e-15; Tie pand Votes D;
        G fdep Tie A;""" + "".join(f"{name} lambda=0.05;" for name in fast)
    result = jaxrare.estimate(
        tree(text), BY_ONE, key=0, method="sequences", options={"size": 16}, paths=200, max_states=0
    )
    assert result.estimate < 1.5e-15 and result.interval[1] > 2e-15 and result.verdict == "suspect"


def test_a_sample_that_disagrees_with_the_failure_sequences_is_suspect():
    sampled = jaxrare.estimate(COOLING, 'P=? [ F<=1e5 "failed" ]', key=0, method="crude", paths=20_000)
    assert sampled.verdict == "ok" and "failure sequences" in sampled.checks.ran
    other = jaxrare.exact(COOLING, 'P=? [ F<=8e4 "failed" ]').causes
    assert explained(sampled, Explanation(other)).verdict == "suspect"


@pytest.mark.parametrize("method", ["ensemble", slow("crude"), slow("bfb"), slow("projection"), slow("zva")])
@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
def test_the_general_methods_draw_the_events_with_a_chance_in_no_time(tree, method):
    model = tree("toplevel T; T 2of3 A B G; G csp C D; A prob=0.02; B prob=0.01; C lambda=0.2; D lambda=0.1 dorm=0;")
    for question in (BY_ONE, 'P=? [ !"A_failed" U<=1 "B_failed" ]'):
        value = jaxrare.exact(model, question).value
        states = {"max_states": 0} if method != "zva" else {}
        result = jaxrare.estimate(model, question, key=0, method=method, rel_error=0.05, **states)
        assert result.estimate == approx(value, 2.3 * result.rel_error + 1e-9), question
    for question in ('P=? [ F<=0 "failed" ]', 'P=? [ X "failed" ]', 'S=? [ "failed" ]'):
        with pytest.raises(jaxrare.InputError, match="Use `exact`"):
            jaxrare.estimate(model, question, key=0, method=method, max_states=0)


@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_the_mean_time_of_a_repaired_tree_that_cannot_be_listed(tree):
    text, value = repaired(2, 5)
    result = jaxrare.estimate(tree(text), MEAN_TIME, key=0, rel_error=0.1, max_states=0)
    assert result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error)


def test_rules_that_were_added_to_are_no_longer_solved_as_a_tree(tree):
    model = tree("toplevel A; A lambda=1;")
    model.command(True, (1.0, {"A": 1}))
    assert jaxrare.exact(model, BY_ONE).value == approx(-math.expm1(-2))


def test_the_solver_and_the_causes_share_one_diagram(tree, monkeypatch):
    built, build = [], modular.diagram_of
    monkeypatch.setattr(modular, "diagram_of", lambda *given: built.append(1) or build(*given))
    found = jaxrare.exact(tree("toplevel T; T and A B; A lambda=1; B lambda=2;"), BY_ONE)
    assert found.value == approx(math.expm1(-1) * math.expm1(-2)) and found.causes is not None and len(built) == 1
