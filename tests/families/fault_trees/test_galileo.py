"""Galileo files: their meaning, beside closed forms and Storm, and what is refused."""

import gzip
import json
import math

import pytest
from random_trees import departs_from_storm, random_tree
from support import EXAMPLES, ROOT, approx, public_file, slow, strict_json

import jaxrare
from jaxrare.families.markov.expressions.expression import nodes_of
from jaxrare.families.markov.models.transitions import layout_outputs

BY_ONE = 'P=? [ F<=1 "failed" ]'
MEAN_TIME = 'T=? [ F "failed" ]'
Q = -math.expm1(-1)
UNITS = "A lambda=1 dorm=0; B lambda=1 dorm=0; C lambda=1 dorm=0;"
# Recorded by experiments/storm_trees.py.
STORM = json.loads((ROOT / "tests/data/storm-trees.json").read_text())


def erlang(phases, mean=1.0):
    return 1 - math.exp(-mean) * sum(mean**k / math.factorial(k) for k in range(phases))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("T and A B;", Q**2),
        ("T 2of3 A B C;", 3 * Q**2 - 2 * Q**3),
        ("T vot2 A A B;", Q),
        ("T pand A B C;", Q**3 / 6),
        ("T por A B;", -math.expm1(-2) / 2),
        ("T pand G H; G or A B; H and A B;", Q**2),
        ("T pand G A; G or A B;", Q),
        ("T pand-excl G A; G or A B;", Q + math.expm1(-2) / 2),
        ("T por-excl G A; G or A B;", -math.expm1(-2) / 2),
        ("T csp A B C;", erlang(3)),
        ("T hsp A D; D lambda=1 dorm=1;", Q**2),
        ("T csp A M; M and B C;", 1 - 2 * math.exp(-1) - math.exp(-2)),
        ("T and B C; F fdep A B C;", Q + (1 - Q) * Q**2),
        ("T and D E; F pdep=0.25 A D E; D lambda=0; E lambda=0;", Q / 4),
        ("T pand B A; F fdep A B;", Q + math.expm1(-2) / 2),
        ("T or B; S seq A B;", erlang(2)),
        ("T or B; S mutex A B;", -math.expm1(-2) / 2),
        ("T or D; D lambda=2 phases=4;", erlang(4, 2)),
        ("T or A D; D prob=0.3;", 1 - 0.7 * (1 - Q)),
        ("T csp D A; D prob=0.3;", 0.3 * Q),
        ("T or D; S seq A D; D prob=0.3;", 0.3 * Q),
        ("T and B F; F fdep A B;", -math.expm1(-2)),
        ("T csp D E F; D lambda=1; E lambda=1; F lambda=1;", erlang(3)),
        ("T csp A M; M or D E; D lambda=0.5; E lambda=0.5;", erlang(2)),
        ("T csp A G; G csp D E; D lambda=1; E lambda=1;", erlang(3)),
        ("T hsp A D; D lambda=1;", Q**2),
        ("T wsp D E; D lambda=1 phases=4; E lambda=1 phases=3 dorm=0;", erlang(7)),
        ("T or D; S seq A D; D lambda=1 phases=3;", erlang(4)),
        ("T and D E; F fdep A D E; D lambda=1 phases=3; E lambda=1 phases=3;", Q + (1 - Q) * erlang(3) ** 2),
        ("T csp D B; F fdep A D; D lambda=1e-30 phases=3;", erlang(2)),
        ("T and D E; D lambda=1 cov=0.9; E lambda=1 cov=0.9;", 1 - (1 - 0.1 * Q) ** 2 + (0.9 * Q) ** 2),
        ("T csp D E; D lambda=1 cov=0.75; E lambda=1;", 0.25 * Q + 0.75 * erlang(2)),
        ("T and D E; D lambda=1 cov=0 res=0; E lambda=1 cov=1;", Q**2),
    ],
)
def test_each_gate_has_its_closed_form_by_modules_and_as_one_chain(tree, text, value):
    model = tree(f"toplevel T; {text} {UNITS}")
    assert jaxrare.exact(model, BY_ONE).value == approx(value)
    assert jaxrare.exact(jaxrare.enumerate_states(model), BY_ONE).value == approx(value)


def test_a_shared_spare_goes_to_the_first_gate_that_needs_it(tree):
    shared = "toplevel T; T {} G H; G csp A C; H csp B C;" + UNITS
    # Two units run at all times until a gate fails, and then one.
    assert jaxrare.exact(tree(shared.format("or")), MEAN_TIME).value == approx(1)
    assert jaxrare.exact(tree(shared.format("and")), MEAN_TIME).value == approx(2)


@pytest.mark.slow
@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize("part", [0, *map(slow, range(1, 10))])
def test_random_trees_agree_with_storm_and_warn_wherever_the_order_matters(tree, part):
    for seed in list(STORM)[part::10]:
        model = tree(random_tree(int(seed)))
        if departs_from_storm(model):
            continue
        for question, bounds in zip(
            ('P=? [F<=0.3 "failed"]', 'P=? [F<=2 "failed"]', MEAN_TIME), STORM[seed], strict=True
        ):
            (low, high), result = map(float, bounds), jaxrare.estimate(model, question, key=0)
            assert low * (1 - 2e-5) - 1e-9 <= result.estimate <= high * (1 + 2e-5) + 1e-9, seed
            if high > low * (1 + 1e-4) + 1e-9:
                assert result.verdict == "suspect" and "another order could change it" in result.warnings[-1], seed


def test_a_spare_gate_that_is_a_spare_activates_its_own_modules_only_once_it_is_used(tree):
    text = "toplevel T; T csp A G; G csp M N; M or B; N or C;" + UNITS
    assert jaxrare.exact(tree(text), BY_ONE).value == approx(erlang(3))


def test_an_order_that_no_gate_can_tell_brings_no_warning(tree):
    forked = "toplevel T; T {} B C; F fdep A B C;" + UNITS
    assert jaxrare.estimate(tree(forked.format("and")), BY_ONE, key=0).warnings == []
    chained = tree("toplevel T; T pand B C; F fdep A B; G fdep B C;" + UNITS)
    assert jaxrare.estimate(chained, BY_ONE, key=0).verdict == "ok"
    open_order = jaxrare.estimate(tree(forked.format("pand")), BY_ONE, key=0)
    assert open_order.verdict == "suspect" and "'T' can tell which came first" in open_order.warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("T wsp A D; D lambda=1;", "the format's default, dorm=1"),
        ("T hsp A B;", "ages by its own dorm=0"),
        ("T and G B; G csp A B;", "active from the start"),
    ],
)
def test_where_storms_meaning_may_surprise_the_answer_says_so(tree, text, warning):
    result = jaxrare.estimate(tree(f"toplevel T; {text} {UNITS}"), BY_ONE, key=0)
    assert result.verdict == "ok" and [warning in each for each in result.warnings] == [True]


def test_repair_gives_unavailability_unreliability_and_the_mean_time(tree):
    rate, repair = 1e-6, 0.5
    model = tree(f"toplevel T; T and A B; A lambda={rate} repair={repair}; B lambda={rate} repair={repair};")
    down, mean_time = rate / (rate + repair), (3 * rate + repair) / (2 * rate**2)
    assert jaxrare.exact(model, 'S=? [ "failed" ]').value == approx(down**2)
    assert jaxrare.exact(model, 'P=? [ F[2,2] "failed" ]').value == approx(
        (down * math.expm1(-2 * (rate + repair))) ** 2
    )
    assert jaxrare.exact(model, MEAN_TIME).value == approx(mean_time)
    assert jaxrare.exact(model, 'P=? [ F<=1e6 "failed" ]').value == approx(1e6 / mean_time, 1e-4)
    assert jaxrare.exact(model, 'S=? [ "A_failed" ]').value == approx(down)


def test_parameters_are_constants_that_can_be_swept(run):
    command = f"""exact {EXAMPLES / "sensors.dft"} --property 'S=? [ "Sensors_failed" ]'"""
    answers = strict_json(run, f"{command} --const sensor_rate=0.25:0.25:0.5")["answers"]
    assert [each["result"]["value"] for each in answers] == approx([0.5, 3 * 4 / 9 - 2 * 8 / 27])
    assert "line 3: undefined constants: sensor_rate" in run(command)[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("toplevel T;\nT or G A;\nG and A T;\nA lambda=1;", r"line 2: the gates form a cycle: 'T' -> 'G' -> 'T'"),
        ("toplevel T;\nT or T;", "line 2: the gates form a cycle"),
        ("toplevel T;\nT or\nPump Pmup;\nPump lambda=1;", "line 3: Unknown element 'Pmup'. Did you mean 'Pump'"),
        ("toplevel X;\nA lambda=1;", "line 1: Unknown element 'X'"),
        ("toplevel A;\nA lambda=1;\nA lambda=2;", "line 3: 'A' is declared twice; the first is on line 2"),
        ("A lambda=1;", "line 1: there is no top event"),
        ("toplevel A;\ntoplevel A;\nA lambda=1;", "line 2: a second top event"),
        ("toplevel A;\nA lambda=fast;", "line 2: lambda: 'fast' is not a finite number"),
        ("toplevel A;\nA lambda=nan;", "line 2: lambda: 'nan' is not a finite number"),
        ("toplevel A;\nA lambda=0,5;", "line 2: .* Write decimals with a point"),
        ("toplevel A;\nA lambda=-1;", "line 2: lambda must be from 0"),
        ("toplevel A;\nA lambda=1 dorm=2;", "line 2: dorm must be from 0 to 1"),
        ("toplevel A;\nA lambda=1 phases=1.5;", "line 2: phases must be a whole number"),
        ("toplevel A;\nA lambda=1 prob=0.5;", "line 2: 'A' needs either lambda= or prob="),
        ("toplevel A;\nA lambda=1 lambda=2;", "line 2: lambda is given twice"),
        ("toplevel A;\nA lamda=1;", "line 2: Unknown attribute 'lamda'. Did you mean 'lambda'"),
        ("toplevel A;\nA shape=2;", "line 2: 'A' needs .* shape= and rate="),
        ("toplevel A;\nA shape=2 rate=1 lambda=1;", "line 2: 'A' needs either"),
        ("toplevel A;\nA mean=2 stddev=1 phases=2;", "line 2: phases= goes with lambda="),
        ("toplevel A;\nA lambda=1 res=0.3;", "line 2: restoration"),
        ("toplevel A;\nA lambda=1 cov=0.5 repair=1;", "line 2: cov= is supported only"),
        ("toplevel T;\nT or G H; G csp A D; H hsp B D;\nD lambda=1;" + UNITS, "line 3: 'D' waits under a csp .* dorm="),
        ("toplevel A;\nA lambda=1 repl=3;", "line 2: replication"),
        ("toplevel A;\nA lambda=1", "line 2: a semicolon is missing"),
        ("toplevel T;\nT or A\nA lambda=1;", "line 3: .* Is a semicolon missing"),
        ('toplevel "A;\nA lambda=1;', "line 1: a name's quotes are not closed"),
        ("toplevel A;\n/* A lambda=1;", "line 2: this comment is never closed"),
        ("toplevel T;\nT 2of3 A A;\nA lambda=1;", "line 2: the gate is 2of3, but it has 2 inputs"),
        ("toplevel T;\nT xor A A;\nA lambda=1;", "line 2: Unknown type of gate 'xor'"),
        ("toplevel T;\nT and;", "line 2: 'T' needs at least 1 input"),
        ("toplevel A;\nI 2insp4 A;\nA lambda=1;", "line 2: inspections"),
        ("toplevel F;\nF fdep A A;\nA lambda=1;", "line 1: 'F' is a dependency .* cannot be the top event"),
        ("toplevel T;\nT or A;\nF fdep A T;\nA lambda=1;", "line 3: 'T' is a gate"),
        ("toplevel T;\nT pand A G;\nG or B;\nA lambda=1;\nB lambda=1 repair=1;", "line 2: 'B' has repair="),
        ("toplevel T;\nT or G H;\nG csp A B;\nH csp A C;\n" + UNITS, "line 4: 'A' is the primary of 'G' and 'H'"),
        ("toplevel T;\nT csp G H;\nG or A B;\nH or B C;\n" + UNITS, "line 4: the spare modules 'G' and 'H' overlap"),
        (
            "toplevel C;\nG csp A B;\nH or G B;\n" + UNITS,
            "line 4: the spare module 'B' overlaps one that it is a spare",
        ),
    ],
)
def test_bad_input_names_the_line_and_the_cause(tree, text, message):
    with pytest.raises(jaxrare.InputError, match=message):
        tree(text)


def test_encodings_line_ends_comments_and_quotes_read_the_same(tmp_path):
    text = (EXAMPLES / "cooling.dft").read_text().replace("Leak", "Fuite_à_l’eau")  # noqa: RUF001
    files = {
        "utf-16.dft": text.encode("utf-16"),
        "marked.DFT": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "legacy.dft": text.replace("\n", "\r").encode("cp1252"),
        "bare.dft": text.replace('"', "").replace("=", " = ").encode(),
        "spaced.dft": text.replace("PumpA", "Pump // A;").replace(";\n", "; /* a\n; b */").encode(),
        "packed.dft.gz": gzip.compress(text.encode()),
    }
    expected = jaxrare.exact(EXAMPLES / "cooling.dft", BY_ONE).value
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        result = jaxrare.exact(tmp_path / name, BY_ONE)
        assert result.value == expected and len(result.causes.importance) == 9, name


@pytest.mark.parametrize("shape", ["chain", "under a pand", "spares"])
def test_ten_times_the_gates_make_rules_ten_times_as_large(tree, shape):
    def size(n):
        events = "".join(f"E{i} lambda=1 dorm=0; S{i} lambda=1 dorm=0;" for i in range(n))
        gate = {"chain": "G{0} or E{0} G{1};", "under a pand": "G{0} and E{0} S{0};", "spares": "G{0} csp E{0} S{0};"}
        gates = "".join(gate[shape].format(i, i + 1) for i in range(n))
        inputs = " ".join(f"G{i}" for i in range(n))
        top = "T or G0;" if shape == "chain" else f"T pand V G{n}; V vot3 {inputs};"
        return len(list(nodes_of(layout_outputs(tree(f"toplevel T; {top} {gates} {events} G{n} lambda=1;"))[0])))

    assert size(300) < 10.5 * size(30)


def test_a_tree_whose_rules_would_be_vast_is_refused(tree, monkeypatch):
    monkeypatch.setattr("jaxrare.families.fault_trees.state.MAX_OPERATIONS", 5000)
    gates = "".join(f"G{i} pand E{i} G{i + 1}; E{i} lambda=1;" for i in range(100))
    with pytest.raises(jaxrare.LimitError, match=r"line 1: .* limit of 5,000 operations"):
        tree(f"toplevel G0; {gates} G100 lambda=1;")


def test_the_public_trees_have_their_values():
    for case in json.loads(public_file("trees/values.json").read_text())["chains"]:
        result = jaxrare.estimate(public_file("trees/" + case["model"]), case["property"], key=0)
        assert (result.estimate, result.verdict) == (approx(case["value"], 1e-6), "ok")
    for name, cause in (("cabinets.3-2-true", "inspections"), ("ftpp.2-2-false", "overlap")):
        with pytest.raises(jaxrare.InputError, match=cause):
            jaxrare.load(public_file(f"trees/{name}.dft"))
