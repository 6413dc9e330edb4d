"""Where a reading other than PRISM's would give another number."""

import itertools

import numpy as np
import pytest
from support import approx

from jaxrare import Chain, InputError, Rules, enumerate_states, estimate, exact, load

COIN = "dtmc\nmodule m\n x : [0..2];\n [] x=0 -> 0.25 : (x'=1) + 0.75 : (x'=2);\nendmodule\n"


def model(folder, text):
    (folder / "m.prism").write_text(text)
    return load(folder / "m.prism")


@pytest.mark.parametrize(
    "fact",
    [
        "false => false => false",
        "!((false => false) => false)",
        "false => true => true => false",
        "false => true <=> false",
        "!(true | false <=> false)",
        "!(false => true ? false : true)",
        "!(!false & false) & !2<1 & !!true",
        "1<2 = 2<3 & 1=2=false & 1!=1!=true",
        "(true ? 1 : 2+3)=1 & (true ? false ? 1 : 2 : 3)=2",
        "-2^2=4 & 0-2^2=-4 & 2*3^2=18 & 18/3^2=2 & 2.0^-1=0.5 & 2--1=3",
        "(2^3)^2=64 & 2^(3^2)=512 & pow(2,3)^2=64 & 2^2*2^2=16",
    ],
)
def test_precedence_and_grouping(tmp_path, fact):
    assert exact(model(tmp_path, f'{COIN}label "fact" = {fact};'), 'P=? [ F x=1 & "fact" ]').value == approx(0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("const double p = 0.1^2^3;", r"a\^b\^c needs brackets"),
        ("formula f = 2^-x^2^2;", r"a\^b\^c needs brackets"),
        ("formula f=1; formula g=2; module n = m [x=y, f=g] endmodule", "the formula 'f' cannot"),
        ("formula f=1; const c=2; module n = m [x=y, f=c] endmodule", "the formula 'f' cannot"),
        ("formula f=1; const c=2; module n = m [x=y, c=f] endmodule", "the formula 'f' cannot"),
        ("module n = m [x=y, x=z] endmodule", "a name is renamed twice"),
        ("module n = m [x=y] endmodule module o = n [x=z] endmodule", "the variable 'y' of n must be renamed"),
        ('rewards "r" true:1; endrewards rewards "r" true:2; endrewards', "a second reward structure"),
        ("module n y:bool; [] y -> [0.1,0.2]:true + [0.8,0.9]:true; endmodule", "an interval of probabilities"),
    ],
)
def test_refused_models(tmp_path, text, message):
    with pytest.raises(InputError, match=f"line 6: {message}"):
        model(tmp_path, COIN + text)


@pytest.mark.parametrize(
    ("rate", "copies", "value"),
    [
        pytest.param("p/q", "module b = a [y=x, p=q, q=p] endmodule", 4 / (4 + 1 / 4), id="constants swap"),
        pytest.param("f", "module b = a [y=x, p=q] endmodule", 8 / 10, id="into nested formulas"),
        pytest.param("twice", "module b = a [y=x, p=q] endmodule", 1 / 2, id="not into constants"),
        pytest.param("min(p,q)", "module b = a [y=x, min=max] endmodule", 4 / 5, id="functions"),
        pytest.param(
            "p", "module b = a [y=z, p=q] endmodule module c = b [z=x, q=twice] endmodule", 2 / 7, id="a copy's copy"
        ),
    ],
)
def test_renaming(tmp_path, rate, copies, value):
    """The modules race, and the first to move wins."""
    text = f"""ctmc const double p=1; const double q=4; const double twice=2*p; formula g=p; formula f=2*g;
        global over : bool; module a y:[0..1]; [] !over -> {rate}:(y'=1)&(over'=true); endmodule {copies}"""
    assert exact(model(tmp_path, text), "P=? [ F x=1 ]").value == approx(value)


def test_variables_and_actions_swap(tmp_path):
    text = """ctmc module a x:[0..1]; [s] x+y=0 -> 2:(x'=1); [t] true -> 3:true; endmodule
        module b = a [x=y, y=x, s=t, t=s] endmodule module c [s] true -> 3:true; endmodule"""
    assert exact(model(tmp_path, text), "P=? [ F x=1 ]").value == approx(18 / 24)


@pytest.mark.parametrize(
    "commands",
    [
        "[] x<2 -> x*0.25:(x'=x+1) + x*0.75:(x'=max(x-1,0)); [] x=2 -> true; endmodule",
        """[] x=1 -> 0.25:(x'=2); [] x=2 -> true; [s] x<2 -> 0.75:(x'=0); endmodule
        module b [s] true -> x:true; endmodule""",
    ],
    ids=["alone", "synchronised"],
)
def test_a_state_whose_rates_are_all_zero_is_a_deadlock(tmp_path, commands):
    rules, question = model(tmp_path, "ctmc module a x:[0..2] init 1; " + commands), 'P=? [ F "deadlock" ]'
    assert exact(rules, question).value == approx(0.75) == exact(enumerate_states(rules), question).value
    assert exact(rules, 'S=? [ "deadlock" ]').value == approx(0.75)
    simulated = estimate(rules, question, method="crude", max_states=0, paths=4000, key=0)
    assert simulated.estimate == approx(0.75, abs=4.5 * (0.75 * 0.25 / 4000) ** 0.5)


def test_a_negative_rate_is_an_error_and_no_deadlock():
    rules = Rules("ctmc")
    x = rules.variable("x", 0, 1)
    rules.command(True, (1 - 2 * x, {x: 1}))
    with pytest.raises(InputError, match="negative"):
        exact(rules, 'P=? [ F "deadlock" ]')


MATRIX = np.array([[0.2, 0.5, 0.2, 0.1], [0.3, 0.1, 0.4, 0.2], [0.1, 0.2, 0.3, 0.4], [0.25, 0.25, 0.25, 0.25]])
A, B = {0, 1}, {1, 2}


def until(path, first, last):
    return any(path[k] in B and set(path[:k]) <= A for k in range(first, last + 1))


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        ('X "a" & "b"', lambda p: p[1] in A & B),
        ('X ("a") => "b"', lambda p: p[1] not in A or p[1] in B),
        ('F<3 !"a" | "b"', lambda p: any(s not in A or s in B for s in p[:3])),
        ('F=2 "b"', lambda p: p[2] in B),
        ('F<=(true ? 1 : 2) "b"', lambda p: bool(B & set(p[:2]))),
        ('F<=true ? 1 : 2 ("b")', lambda p: bool(B & set(p[:2]))),
        ('G[1,3] "a"', lambda p: set(p[1:4]) <= A),
        ('G<=2 "a"', lambda p: set(p[:3]) <= A),
        ('("a") U[2,3] ("b")', lambda p: until(p, 2, 3)),
        ('"a" U[1,1] "b"', lambda p: until(p, 1, 1)),
        ('"a" W<=2 !"a" & "b"', lambda p: set(p[:3]) <= A or next(s for s in p if s not in A) in B),
        ('X ("a" U[1,2] "b")', lambda p: until(p[1:], 1, 2)),
        ('X F<=1 "b"', lambda p: bool(B & set(p[1:3]))),
        ('(X (G[1,2] "a"))', lambda p: set(p[2:4]) <= A),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_path_formulas_against_every_path(formula, holds):
    for start in (0, 2):
        paths = [(start, *rest) for rest in itertools.product(range(4), repeat=3)]
        value = sum(MATRIX[path[:-1], path[1:]].prod() for path in paths if holds(path))
        chain = Chain(MATRIX, start, labels={"a": sorted(A), "b": sorted(B)})
        assert exact(chain, f"P=? [ {formula} ]").value == approx(value)


def test_variables_may_be_spelled_like_operators(tmp_path):
    rules = model(tmp_path, COIN.replace("x", "R") + "const T=1; formula X=R; formula S=R;")
    for text in ("P=? [ F<=T R=1 ]", "P=? [ F<=1 X=1 ]", "P=? [ S<1 U R=1 ]"):
        assert exact(rules, text).value == approx(0.25)
