import math

import pytest
from hypothesis import given, settings, strategies
from support import approx

from jaxrare import Chain, InputError, Rules, exact, load

# A path is at s=k or beyond after k steps with probability 2^-k.
LADDER = """dtmc module m s : [0..9]; [] s<9 -> 0.5:(s'=s+1) + 0.5:true; endmodule
label "a" = s=1; label "b" = s=2; rewards "r" true : 1; endrewards"""
ONE, TWO = "P=? [ F<=1 s=1 ]", "P=? [ F<=2 s=2 ]"

ANSWERED = [
    (f"{ONE} / {TWO}", 2),
    (f"{ONE}\n/ {TWO}", 2),
    (f"{ONE} // a comment\n\n  - {TWO}", 0.25),
    (f"{ONE} *\n 2", 1),
    (f"1 -\n{TWO}", 0.75),
    (f"(1 - {TWO})", 0.75),
    (f"max({ONE},\n{TWO})", 0.5),
    ('P>0.1 [ F "a" ]\n& P>0.1 [ F "b" ]', 1),
    ('!P>0.1 [ F "a" ]', 0),
    ('P>0.1 [ F "a" ]\n? "a"\n: "init"', 0),
    (f'filter(max, {ONE}, "init")', 0.5),
    ('"1" + "3"', 0.75),
    ("s + 1", 1),
    ('"a"', 0),
    ('P=? [ !(F<=2 "b") ]', 0.75),
    ('P=? [ "a" R s<2 ]', 1),
    ('R{"r"}=? [ I=2 ]', 1),
    ('R{"r"}max=? [ S ]', 1),
    ('Rmin{1+0}=? [ F "a" ]', 2),
]
UNSUPPORTED = [
    ("filter(count, s>1)", "filter over other states"),
    (f'filter(argmax, {ONE}, "init")', "filter 'argmax'"),
    (f'filter(max, {ONE}, "init" & {ONE}>0)', "nested"),
    ('P=? [ F "b" {"init"}{min}{max} ]', "filter 'range'"),
    ('P=? [ F^{rew{"r"}<=2} "a" ]', "bound in braces"),
    ('P=? [ F "a" || F "b" ]', "conditional probability"),
    ('P(fair)=? [ F "a" ]', "modifier"),
    ("R=? [ C{discount=0.9} ]", "discounted"),
    ('R=? [ F ("a" & F "b") ]', "LTL"),
    ('S=? [ F "a" ]', "path formula inside S"),
    (f"multi({ONE}, {TWO})", "operator multi"),
    ('P=? [ F "b" {"a"}{max} ]', "filter"),
    ('E [ F "a" ]', "operator E"),
    ('A [ G "a" ]', "operator A"),
    (f"<<1>> {ONE}", "strategy"),
    ('LRA=? [ "a" ]', "operator LRA"),
    ('P=? [ F P>0.5 [ X "a" ] ]', "nested"),
    ('S=? [ P>0.5 [ F[1,2] "a" ] ]', "nested"),
    ('P=? [ X "a" U "b" ]', r"\(X a\) U b"),
    ('P=? [ X ("a") U<=3 ("b") ]', r"\(X a\) U b"),
    ('P=? [ (X !"a" W "b") ]', r"\(X a\) W b"),
    ('P=? [ (X "a") U "b" ]', "LTL"),
    ('P=? [ F "a" U "b" ]', "LTL"),
    ('P=? [ "a" U X "b" ]', "LTL"),
    ('P=? [ G F "a" ]', "LTL"),
    ('P=? [ F (X "a") ]', "LTL"),
    ('P=? [ X X "a" ]', "LTL"),
    ('P=? [ (F "a") & (F "b") ]', "LTL"),
    ('P=? [ "a" ]', "without a temporal operator"),
    ('P=? [ X<=2 "a" ]', "bound on X"),
    ('R=? [ F<=2 "a" ]', "bounded F"),
    ('R{"r"}/{"r"}=? [ S ]', "ratio of rewards"),
]


@pytest.fixture
def ladder(tmp_path):
    def with_properties(text):
        (tmp_path / "m.pm").write_text(LADDER)
        (tmp_path / "p.props").write_text(text)
        return load(tmp_path / "m.pm", properties=tmp_path / "p.props")

    return with_properties


@pytest.mark.parametrize(("text", "value"), ANSWERED)
def test_a_property_of_any_form_keeps_its_place(ladder, text, value):
    model = ladder(f"{ONE}\n{text}\n{TWO}")
    assert [exact(model, position).value for position in "123"] == [approx(0.5), approx(value), approx(0.25)]


@pytest.mark.parametrize("name", [*"PRSTFGXUWEACI", "Pmin", "filter"])
def test_a_variable_may_be_named_like_an_operator(name):
    rules = Rules("ctmc")
    count = rules.variable(name, 0, 2)
    rules.command(count < 2, (1, {count: count + 1}))
    for text in ("F<=1 #>=1", "#<1 U<=1 #>0", "F[0,1] (#=1)", "#=0 U[0,1] 0<#", "G<=1 #>=0 & #<1", "F=1 #!=0"):
        if name not in "FG" or text[0] != "#":
            value = math.exp(-1) if text[0] == "G" else 1 - math.exp(-1)
            assert exact(rules, f"P=? [ {text.replace('#', name)} ]").value == approx(value), text


def test_limits_of_nesting(ladder):
    model = ladder('"loop": 1 + "loop"')
    assert exact(model, "(" * 400 + ONE + ")" * 400).value == approx(0.5)
    for text, message in (
        ("loop", "refers to itself"),
        ("!" * 6000 + "true", "nested deeper"),
        ("filter(avg, " * 30 + "1" + ', "init" & true)' * 30, "nested deeper"),
        (" + ".join(f"P=? [ F<={k} s=1 ]" for k in range(101)), "at most 100"),
    ):
        with pytest.raises(InputError, match=message):
            exact(model, text)


PIECES = [
    *[
        "P",
        "R",
        "S",
        "T",
        "F",
        "G",
        "X",
        "U",
        "W",
        "I",
        "C",
        "E",
        "s",
        "1",
        "0.5",
        '"a"',
        '"init"',
        "=?",
        "=",
        "<",
        ">=",
        "[",
        "]",
        "(",
        ")",
        "{",
        "}",
        ",",
        "!",
        "&",
        "|",
        "-",
        "/",
        "?",
        ":",
        "filter",
        "max",
    ],
    ONE,
]


@given(
    strategies.lists(strategies.sampled_from(PIECES), max_size=6),
    strategies.sampled_from(["#", "P=? [ # ]", "R=? [ # ]"]),
)
@settings(max_examples=400)
def test_any_text_gives_a_value_or_a_clear_error(pieces, frame):
    try:
        assert exact(two_steps(), frame.replace("#", " ".join(pieces))).states in (0, 3)
    except InputError as error:
        assert str(error)


def two_steps():
    return Chain([[0, 1, 0], [0, 0.5, 0.5], [0, 0, 1]], labels={"a": 1, "init": 0}, variables={"s": [0, 1, 2]})


@pytest.mark.parametrize(("text", "reason"), UNSUPPORTED)
def test_what_is_not_supported_is_refused_by_name_and_keeps_its_place(ladder, text, reason):
    for name, end in (("", "\n"), ('"it":\n', "\n"), ("", ";")):
        model = ladder(f"{ONE}{end}{name}{text}{end}{TWO}")
        assert [exact(model, position).value for position in "13"] == [approx(0.5), approx(0.25)]
        first_line = 1 + (end + name).count("\n")
        for asked in ["2"] + ["it"] * bool(name):
            with pytest.raises(InputError, match=f"p.props, line {first_line}: .*{reason}"):
                exact(model, asked)
    if "[" in text:
        with pytest.raises(InputError, match=f"In the property: .*{reason}"):
            exact(model, text)


@pytest.mark.parametrize(
    "text",
    [
        f"{ONE} {TWO}",
        f";{ONE};;\n{TWO};",
        "P\n=?\n[\nF<=1 s=1\n]\nP = ?\n[ F<=2\ns=2 ]",
        f'"first"\n:\n{ONE} "second": {TWO}',
        f'{ONE} // ] ; "x": P=? [\n/* {ONE} */ {TWO}',
        f'{ONE}\nconst int k\n= 2;\nlabel "two" =\ns=2;\nP=? [ F<=k "two" ]',
        f"{ONE} prob half = 0.5; formula two = s=2; P>=half [ F<=2 two ]",
        f"Pmin=? [ F<=1 s=1 ]\n({TWO})",
        'P max=? [ F<=1 s=1 ]\nP=? [ F<=2 (s<2 ? "b" : "b") ]',
    ],
)
def test_ways_to_lay_out_two_properties(ladder, text):
    model = ladder(text)
    assert [exact(model, position).value for position in "12"] == [approx(0.5), approx(0.25)]
    with pytest.raises(InputError, match="Unknown property"):
        exact(model, "3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{ONE}\n{ONE} and {TWO}", "line 2: syntax error: unexpected 'and'"),
        (f"{ONE}\n{TWO} 2", "line 2: syntax error: unexpected '2'"),
        (f"# two of them\n{ONE}\n{TWO}", "line 1: .*comment starts with //"),
        (f"Properties\n{ONE}\n{TWO}", "line 1: 'Properties' is no property"),
        (f"P=?\n{ONE}\n{TWO}", "line 2: syntax error"),
        (f"P=? [ F s=1;\n{TWO};", "line 1: .*bracket missing"),
        (f"{ONE} ]\n{TWO}", "line 1: .*bracket missing"),
        (f"{ONE}\n{TWO} /", "line 2: .*not finished"),
        (f'{ONE}\n"second":\nP=? [ F s= ]', "line 3: syntax error.*Expected an expression"),
        (f'"2": {ONE}\n"x": {TWO}', "name of one property and the position of another"),
        (f'"x": {ONE}\n"x": {TWO}', "line 2: a second property"),
        ('"x": P>0 [ F "a" ]\nP=? [ F "x" ]', "line 2: .*reference to another property"),
    ],
)
def test_bad_files(ladder, text, message):
    with pytest.raises(InputError, match=message):
        exact(ladder(text), "2")


def test_typed_properties(ladder):
    model = ladder(ONE)
    assert exact(model, f'"named": {TWO}; // a comment').value == approx(0.25)
    assert exact(model, 'R{"r"}min=? [ F "b" ]').value == approx(4)
    for text, message in ((f"{ONE}; {TWO}", "several properties"), (f"{ONE} x", "syntax error")):
        with pytest.raises(InputError, match=message):
            exact(model, text)


def test_a_second_file_has_its_own_positions(ladder, tmp_path):
    (tmp_path / "other").write_text(f'"two": {TWO}')
    model = load(ladder(f'"one": {ONE}'), properties=tmp_path / "other")
    assert [exact(model, name).value for name in ("1", "one")] == [approx(0.25), approx(0.5)]
