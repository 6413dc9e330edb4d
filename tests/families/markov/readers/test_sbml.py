"""SBML files: their meaning, beside closed forms, and what is refused."""

import json
import math
import subprocess
import sys

import pytest
from hypothesis import given, strategies
from sbml_models import DECAY, assignments, body, external, hierarchy, inner, listed, mean, reaction, sbml, species
from sbml_models import math as mathml
from scipy import stats
from support import EXAMPLES, approx, public_file, slow, strict_json

import jaxrare


def rules(kind="assignmentRule", **formulas):
    return listed("Rules", [f'<{kind} variable="{name}">{mathml(x)}</{kind}>' for name, x in formulas.items()])


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize("settings", [{}, slow({"max_states": 0, "rel_error": 0.05})])
def test_a_tail_of_immigration_and_death_is_poissons(settings):
    result = jaxrare.estimate(EXAMPLES / "immigration.xml", "P=? [ F[10,10] X>=35 ]", key=0, **settings)
    value = stats.poisson.sf(34, -10 * math.expm1(-1))
    assert 1e-15 < value < 3e-15 and result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error)


def test_a_species_is_a_concentration_in_a_law_and_an_amount_in_a_property(network):
    x = species("X", 2.5, only_amounts=False, given="initialConcentration")
    model = network(sbml({"X": x}, ["X ->: k*X"], {"k": 2}, size=4))
    assert mean(model) == approx(10 * math.exp(-1))
    assert jaxrare.exact(model, "P=? [ F<=2 X=0 ]").value == approx((-math.expm1(-1)) ** 10)
    assert mean(network(sbml({"X": x}, ["X ->: k*X"], {"k": 2}, size=4), const={"cell": 8})) == approx(
        20 * math.exp(-0.5)
    )


@pytest.mark.parametrize("flag", ["boundary", "constant"])
def test_a_fixed_species_is_never_used_up_and_can_be_set(network, flag):
    text = sbml({"S": species("S", 0.5, **{flag: True}), "X": 0}, ["S -> X: 3*S"])
    assert (mean(network(text)), mean(network(text), "S")) == approx((3, 0.5))
    assert mean(network(text, const={"S": 2})) == approx(12)


def test_a_local_parameter_hides_a_global_one_and_goes_by_its_reaction(network):
    text = sbml({"X": 10}, [reaction("Decay", "X ->: k*X", {"k": 1}), "X ->: k*X"], {"k": 0.25})
    assert mean(network(text)) == approx(10 * math.exp(-2.5))
    assert mean(network(text, const={"Decay.k": 0, "k": 1})) == approx(10 * math.exp(-2))
    with pytest.raises(jaxrare.InputError, match=r"Unknown constant 'Decay.q'. Did you mean 'Decay.k'"):
        network(text, const={"Decay.q": 1})


def test_functions_rules_and_initial_assignments_follow_a_parameter_that_is_set(network):
    functions = f'<functionDefinition id="twice">{mathml("lambda(k, 2*k)")}</functionDefinition>'
    more = listed("FunctionDefinitions", [functions]) + rules(speed="twice(k)*X/start", Y="3*X")
    more += assignments(X="twice(n)", start="Y/(6*n)")
    text = sbml({"X": 1, "Y": 0}, ["X ->: speed"], {"k": 0.25, "n": 5, "speed": None, "start": 7}, more=more)
    assert (mean(network(text)), mean(network(text), "Y")) == approx((10 * math.exp(-1), 30 * math.exp(-1)))
    assert mean(network(text, const={"n": 2})) == approx(4 * math.exp(-1))


@given(strategies.integers(1, 9), strategies.floats(0.1, 3))
def test_formulas_have_their_mathematical_values(network, x, k):
    formulas = {
        "X^-2 + X^k + pow(2, X) + X/2": x**-2 + x**k + 2**x + x / 2,
        "exp(-k*X) + ln(X) + log10(X) + log(2, X)": math.exp(-k * x) + math.log(x) + math.log10(x) + math.log2(x),
        "sqrt(X) + root(3, X) + tanh(k) + cosh(k) + pi": x**0.5 + x ** (1 / 3) + math.tanh(k) + math.cosh(k) + math.pi,
        "piecewise(1, 2 < X < 5, 2, xor(X > 6, k > 1), 3)": 1 if 2 < x < 5 else 2 if (x > 6) != (k > 1) else 3,
        "abs(k - X) + floor(k) + ceil(k) + max(X, 4, k) + rem(X, 4) + quotient(X, 4)": (
            abs(k - x) + math.floor(k) + math.ceil(k) + max(x, 4, k) + x % 4 + x // 4
        ),
    }
    names = {f"y{number}": formula for number, formula in enumerate(formulas)}
    model = network(sbml({"X": x}, ["X ->: X"], {"k": k} | dict.fromkeys(names), more=rules(**names)))
    assert [jaxrare.exact(model, name + " + 0").value for name in names] == approx(list(formulas.values()), 1e-12)


@pytest.mark.parametrize(
    ("equation", "net", "forward", "backward"),
    [
        ("X <-> B", "cell*(2*X - k*B)", "2*X", "k*B"),
        ("X <-> B", "-k*B + 2*X", "2*X", "k*B"),
        ("X <-> B", "k*(X - B)/(1 + X + B)", "k*X/(1 + X + B)", "k*B/(1 + X + B)"),
        ("2 X <-> B", "k*X*(X - 1)/2 - 3*B", "k*X*(X - 1)/2", "3*B"),
        ("X <-> ", "k*X - 2", "k*X", "2"),
        ("2 X <-> B", "k*X*(X - 1)/2", "k*X*(X - 1)/2", "0"),
    ],
)
def test_a_net_rate_that_splits_is_two_reactions(network, equation, net, forward, backward):
    left, right = equation.split("<->")
    split, whole = [f"{left}->{right}: {forward}", f"{right}->{left}: {backward}"], [f"{equation}: {net}"]
    tails = (jaxrare.exact(network(sbml({"X": 8, "B": 0}, x, {"k": 0.7})), "P=? [ F<=1 X=0 ]") for x in (split, whole))
    assert next(tails).value == approx(next(tails).value)


def test_submodels_are_flattened_from_this_file_or_one_beside_it(network, tmp_path):
    assert mean(network(hierarchy("part", inner(body(*DECAY))), const={"a__k": 1})) == approx(10 * math.exp(-3))
    (tmp_path / "main.sbml").write_text(hierarchy("part", external("decay.xml")))
    (tmp_path / "decay.xml").write_text(sbml(*DECAY))
    assert mean(tmp_path / "main.sbml") == approx(10 * math.exp(-2))
    (tmp_path / "decay.xml").write_text(sbml(*DECAY).replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'))
    with pytest.raises(jaxrare.InputError, match=r"decay\.xml, line 2: entities"):
        jaxrare.load(tmp_path / "main.sbml")


def doubling(depth):
    """Each level has two copies of the next."""
    levels = ""
    for level in range(depth):
        copies = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="m{level + 1}"/>' for name in "ab")
        levels += f'<comp:modelDefinition id="m{level}"><comp:listOfSubmodels>{copies}</comp:listOfSubmodels>'
        levels += "</comp:modelDefinition>"
    return f'<comp:listOfModelDefinitions>{levels}<comp:modelDefinition id="m{depth}"/></comp:listOfModelDefinitions>'


EVENT = f'<event useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">{mathml("X < 2")}</trigger></event>'  # noqa: E501
REFUSED = {
    "line 16: events are not supported": sbml(*DECAY, more=f"<listOfEvents>{EVENT}</listOfEvents>"),
    "line 17: rate rules are not supported": sbml(*DECAY, more=rules("rateRule", k="1")),
    "algebraic rules": sbml(*DECAY, more=listed("Rules", [f"<algebraicRule>{mathml('X - 1')}</algebraicRule>"])),
    "line 11, reaction 'R1': delays are not supported": sbml({"X": 1}, ["X ->: delay(X, 1)"]).replace("\n\n", "\n"),
    "depends on the time": sbml({"X": 1}, ["X ->: time*X"]),
    "the function 'sin'": sbml({"X": 1}, ["X ->: sin(X)"]),
    "line 8, species 'X': its initial amount is 2.5 .* fractional": sbml({"X": 2.5}, ["X ->: X"]),
    "its initial amount is -1": sbml({"X": -1}, ["X ->: X"]),
    "changes X by -0.5 .* fractional": sbml({"X": 2}, ["0.5 X ->: X"]),
    "reaction 'R1': it is reversible": sbml({"X": 2, "B": 1}, ["X <-> B: ln(X/B)"]),
    "its one net rate does not split": sbml({"X": 2, "B": 1}, ["X <-> B: (X - B)^3"]),
    "does not split into a forward": sbml({"X": 2, "B": 1}, ["X <-> B: 10 - X"]),
    "Unknown name 'q'": sbml({"X": 1}, ["X ->: q*X"]),
    "Unknown species 'Y'": sbml({"X": 1}, ["Y ->: X"]),
    "'X' is declared twice": sbml({"X": 1}, ["X ->: X"], {"X": 1}),
    "undefined constants: k": sbml({"X": 1}, ["X ->: k*X"], {"k": None}),
    "circular definition": sbml({"X": 1}, ["X ->: a"], {"a": None, "b": None}, more=rules(a="b", b="a")),
    "line 11: .*must be": sbml({"X": 1}, ["X ->: k*X"], {"k": "fast"}),
    "no reaction changes a species": sbml({"X": 1}, []),
    "line 2: entities": sbml(*DECAY).replace("<sbml", '<!DOCTYPE s [<!ENTITY a SYSTEM "file:x">]><sbml'),
    "not well-formed XML": sbml(*DECAY)[:-30],
    "expected <sbml>, not 'graphml'": "<graphml/>",
    "more terms than the limit": sbml(*DECAY).replace("<times/>", "<times/>" + "<cn>1</cn>" * 3000),
    "nested deeper than the limit": sbml(*DECAY).replace("<ci> k </ci>", "<apply><minus/>" * 300 + "</apply>" * 300),
    "must be a file that exists, named by a relative path": hierarchy("part", external("urn:example:model")),
    "there is no model 'other'": hierarchy("other", inner(body(*DECAY))),
    "a submodel of itself": hierarchy("main", ""),
    "limit of 1,000 submodels": hierarchy("m0", doubling(40)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused_is_named_with_its_line(network, message):
    with pytest.raises(jaxrare.InputError, match=message) as refusal:
        network(REFUSED[message])
    assert "model.xml, line " in str(refusal.value)


def test_encodings_and_line_ends_read_the_same(tmp_path):
    text = sbml(*DECAY).replace('id="main"', 'id="main" name="Désintégration"').replace("<model", "<!-- a --><model")
    for encoding, line_end in (("utf-16", "\n"), ("utf-8-sig", "\r\n"), ("iso-8859-1", "\r")):
        declared = text.replace("UTF-8", encoding.removesuffix("-sig")).replace("\n", line_end)
        (tmp_path / "model.sbml").write_bytes(declared.encode(encoding))
        assert mean(tmp_path / "model.sbml") == approx(10 * math.exp(-1)), encoding


def test_without_libsbml_the_message_says_what_to_install():
    script = "import sys; sys.modules['libsbml'] = None; from jaxrare.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "exact", EXAMPLES / "yeast.xml"], capture_output=True, text=True
    )
    assert done.returncode == 2 and 'pip install "jaxrare[sbml]"' in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_parameter_is_swept_by_a_study(run):
    command = (
        f"study {EXAMPLES / 'immigration.xml'} --property 'P=? [ F<=1 X>=1 ]' --sweep arrival=0.5,2 --method crude"
    )
    points = strict_json(run, f"{command} --replications 3 --paths 2000 --out results")["points"]
    assert [point["const"] for point in points] == [{"arrival": 0.5}, {"arrival": 2}]
    assert points[0]["rel_error_per_path"]["median"] == approx(math.expm1(0.5) ** -0.5, 0.1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_yeast_model_has_the_transitions_of_its_twin_in_prism():
    question = "P=? [ F<=0.3 G_bg>=3 ]"
    ours, twin = (
        jaxrare.exact(x, question, max_states=500_000) for x in (EXAMPLES / "yeast.xml", public_file("8react.sm"))
    )
    assert ours.value == approx(twin.value, 1e-8)


@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_the_public_cases_have_their_means():
    for case in json.loads(public_file("sbml/values.json").read_text())["chains"]:
        path = public_file("sbml/" + case["model"])
        if case.get("events"):
            with pytest.raises(jaxrare.InputError, match="events are not supported"):
                jaxrare.load(path)
        else:
            assert jaxrare.exact(path, case["property"]).value == approx(case["value"], 1e-5), case["name"]
