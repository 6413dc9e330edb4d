import json

import pytest
from hypothesis import given, strategies
from support import EXAMPLES, REFERENCE, approx, public_file

from jaxrare import Chain, InputError, LimitError, Reach, enumerate_states, exact, load

COIN = "dtmc\nmodule m\n x : [0..2];\n [] x=0 -> 0.25 : (x'=1) + 0.75 : (x'=2);\nendmodule\n"


def model(folder, text, encoding="utf-8", newline="\n", **arguments):
    (folder / "m.prism").write_text(text, encoding, newline=newline)
    return load(folder / "m.prism", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE["chains"], ids=lambda case: case["model"])
def test_reference_values(case):
    rules = load(EXAMPLES / case["model"], const=case["const"])
    if "states" in case:
        with pytest.raises(LimitError, match="--max-states"):
            exact(rules, case["property"], max_states=10_000)
        return
    assert exact(rules, case["property"]).value == approx(case["value"])
    for name in (name for name in case if "under_sfb" in name):
        moments = exact(rules, case["property"], method="sfb", options={"rho": float(name[-3:])}).moments
        assert moments[int(name[1])].relative == approx(case[name])


@pytest.mark.slow
def test_values_and_state_counts_of_models_by_others():
    for case in json.loads(public_file("values.json").read_text())["chains"]:
        loaded = load(public_file(case["model"]), const=case["const"], type=case.get("type"))
        if getattr(loaded, "type", case.get("type")) == "dtmc":
            result = exact(loaded, case["property"])
            assert (result.value, result.states) == (approx(case["value"]), case["states"]), case["name"]
        elif isinstance(case["states"], int) and case["states"] < 200_000:
            assert enumerate_states(loaded).states == case["states"], case["name"]


def test_models_by_others_without_a_value():
    assert load(public_file("p53.prism")).type == "ctmc"
    # Three tokens at distances 2, 2 and 3 take longest: 4abc/N steps.
    assert exact(public_file("herman7.pm"), 'filter(max, R=? [ F "stable" ], "init")').value == approx(48 / 7)
    with pytest.raises(InputError, match="Markov automaton"):
        load(public_file("ftwc.jani"))


@pytest.mark.parametrize(
    "fact",
    [
        "22/7 > 3.14 & 2+3*4=14 & 10-3-2=5 & 24/4/2=3 & -2*-3=6",
        "round(-1.5)=-1 & round(2.5)=3 & floor(-0.5)=-1 & ceil(13.5)=14 & func(floor, 13.5)=13",
        "mod(1977, 100)=77 & mod(-1, 3)=2 & pow(2, 8)=256 & pow(9.0, 0.5)=3 & 2^3=8 & round(log(1000, 10))=3",
        "min(3, 1, 2)=1 & max(1, 2.5)=2.5 & .0038 < 4e-3 & 1.=1",
        "!1=2 & (true | false & false) & (false => false) & (true <=> 1<2) & 1<2=true",
        "(false ? 1 : true ? 2 : 3)=2",
        "x*65536*65536 > 4000000000 & mod(x-2, 3)=2 & pow(x+1, 40) > 1e12",
    ],
)
def test_expressions(tmp_path, fact):
    assert exact(model(tmp_path, COIN), f"P=? [ F x=1 & ({fact}) ]").value == approx(0.25)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        pytest.param(
            "dtmc module a x:[0..3]; [] x=0 -> (x'=1); [] x=0 -> .5:(x'=1) + .5:(x'=2); [] x=0 -> (x'=3); endmodule",
            1 / 2,
            id="enabled commands are equally likely",
        ),
        pytest.param(
            """dtmc module a x:[0..2]; [s] x=0 -> (x'=1); [] x=0 -> (x'=2); endmodule
            module b y:bool; [s] true -> (y'=true); [s] !y -> true; endmodule""",
            2 / 3,
            id="each synchronised pair is one choice",
        ),
        pytest.param(
            """ctmc module a x:[0..2]; [s] x=0 -> 2:(x'=1); [] x=0 -> 4:(x'=2); [t] x=0 -> 1/x:(x'=2); endmodule
            module b [s] true -> 3:true; [t] false -> true; endmodule""",
            0.6,
            id="rates multiply, and a blocked action does nothing",
        ),
        pytest.param(
            """stochastic formula idle = y=0 & g=0; global g : [0..1];
            module a y:[0..1]; [go] idle -> r : (y'=1) & (g'=1); endmodule
            module b = a [y=x, r=s, go=run] endmodule const r=1; const double s=3*r;
            rewards "time" true : 1; [go] y=0 : 2; endrewards""",
            0.75,
            id="renaming, globals, and constants declared after use",
        ),
        pytest.param(
            """dtmc formula f = y=0; module a y:[0..1] init k; [] f -> (y'=1); endmodule
            module b = a [y=x, k=j] endmodule const k=1; const j=0;""",
            1,
            id="renaming reaches into formulas",
        ),
        pytest.param(
            """dtmc module a x:[0..5]; round:[0..5]; [] x=3 -> round/10:(x'=1) + 1-round/10:(x'=0); endmodule
            init x+round=5 & x>round & round>1 endinit""",
            0.2,
            id="an init block",
        ),
        pytest.param(
            "dtmc module a x:[0..2] init 2; y:[0..2] init 1; [] x=2 -> (y'=x) & (x'=y); endmodule",
            1,
            id="updates are simultaneous",
        ),
    ],
)
def test_semantics(tmp_path, text, value):
    assert exact(model(tmp_path, text), "P=? [ F x=1 ]").value == approx(value)


def test_an_infinite_model_with_a_finite_question(tmp_path):
    walk = model(tmp_path, "ctmc module m n : int init 1; [] true -> 1:(n'=n+1) + 2:(n'=n-1); endmodule")
    assert exact(walk, "P=? [ n>0 U n>=10 ]").value == approx(1 / 1023)
    with pytest.raises(LimitError, match="--max-states"):
        exact(walk, "P=? [ F n>=10 ]", max_states=100)


@pytest.mark.parametrize(
    "spelling", [{"newline": "\r\n"}, {"encoding": "utf-8-sig"}, {"encoding": "utf-16"}, {"encoding": "latin-1"}]
)
def test_encodings(tmp_path, spelling):
    assert exact(model(tmp_path, "// é\n" + COIN, **spelling), "P=? [ F x=1 ]").value == approx(0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COIN.replace("2];", "2]"), "line 4: syntax error.*Expected .*';'.*semicolon"),
        (COIN[:-10], "line 4: syntax error.*truncated"),
        (
            COIN.replace("0.25", "p") + "const double p;\nconst n;",
            "line 6: undefined constants: p, n.*--const p=...,n=",
        ),
        (
            COIN.replace("0.25", "fail") + "const double fails=0.25;",
            "line 4: Unknown name 'fail'. Did you mean 'fails'",
        ),
        (COIN.replace("x=0", "x+1"), "line 4: Type error: a guard"),
        (COIN.replace("x'=1", "x'=0.5"), "line 4: Type error: the new value of x"),
        (COIN.replace("x=0", "x=true"), "line 4: Type error"),
        (COIN + 'const n=1.5;\nlabel "a"=x=n;', "line 6: Type error"),
        ("\n" + COIN.replace("dtmc", "mdp"), "line 2: .*MDP"),
        (COIN[4:], "MDP"),
        (COIN + "system n endsystem", "line 6: Unknown module"),
        (COIN + "formula a=b;\nformula b=a+1;", "line 6: circular definition: a -> b -> a"),
        (COIN + "module n y:bool; [] y -> (x'=0); endmodule", "line 6: .*cannot update x"),
        (COIN + "module n = m [y=z] endmodule", "line 6: .*must be renamed"),
        (COIN + "const x=1;", "declared twice"),
        (COIN.replace("2];", "2] init 3;"), "line 3: The initial value of x"),
        (COIN.replace("2];", "1e9*1e9];"), "line 3: Type error"),
        (COIN + "init x>5 endinit", "line 6: .*0 initial states"),
        (COIN.replace("x=0", "(" * 9999 + "x=0" + ")" * 9999), "line 4: .*nested"),
        (COIN.replace("x=0", "!" * 9999 + "x=0"), "line 4: .*nested"),
        (
            "dtmc\n" + "".join(f"module m{i} x{i}:bool; [a] true -> .5:true + .5:true; endmodule\n" for i in range(40)),
            "line 2.*multiplied out",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_models(tmp_path, text, message):
    with pytest.raises(InputError, match="m.prism.*" + message):
        model(tmp_path, text)


def test_formulas_that_double_do_not_explode(tmp_path):
    text = COIN + "formula f0=x;" + "".join(f"formula f{i + 1}=max(f{i},f{i});" for i in range(200))
    assert exact(model(tmp_path, text), "P=? [ F f200=1 ]").value == approx(0.25)


@pytest.mark.parametrize(("const", "message"), [({"q": 1}, "Unknown constant"), ({"n": 1}, "defined here")])
def test_constants_that_cannot_be_set(tmp_path, const, message):
    with pytest.raises(InputError, match=message):
        model(tmp_path, COIN + "const n=2;", const=const)


def test_property_files_declare_constants_and_labels(tmp_path):
    (tmp_path / "p").write_text('const k;\nlabel "one" = x=1;\n"soon": P=? [ F<=k "one" ];\n"cost": R=? [ I=1 ]\n')
    assert [exact(model(tmp_path, COIN, properties=tmp_path / "p", const={"k": k}), "soon").value for k in (0, 1)] == [
        0,
        approx(0.25),
    ]
    with pytest.raises(InputError, match="line 4: the model has no rewards"):
        exact(model(tmp_path, COIN, properties=tmp_path / "p"), "cost")


@given(strategies.integers(0, len(COIN)), strategies.text("x=0[]()'.:;&+-\"/ \n", max_size=2))
def test_any_damage_gives_a_value_or_a_clear_error(tmp_path_factory, position, text):
    try:
        damaged = model(tmp_path_factory.mktemp("damaged"), COIN[:position] + text + COIN[position + 1 :])
        assert 0 <= exact(damaged, 'P=? [ F "deadlock" ]').value <= 1
    except InputError as error:
        assert "m.prism" in str(error)


def test_the_first_initial_state_is_the_least_by_its_variables_in_their_order(written):
    text = "dtmc module m a:[0..2]; b:[0..2]; [] true -> true; endmodule init a+b=2 endinit"
    assert exact(written(text), 'filter(first, 10*a + b, "init")').value == 2
    assert exact(written(text), 'filter(first, 10*a + b, "init" & a>0)').value == 11


@pytest.mark.parametrize(("stay", "is_refused"), [(0.9999995, True), (1 - 2e-9, False), (1, False)])
def test_a_row_that_lacks_more_than_its_small_entries_is_refused(written, stay, is_refused):
    text = f"dtmc module m s:[0..2]; [] s=0 -> {stay}:true + 1e-9:(s'=1) + 1e-9:(s'=2); endmodule"
    matrix = [[stay, 1e-9, 1e-9], [0, 1, 0], [0, 0, 1]]
    for answer in (
        lambda: exact(written(text), "P=? [ F s=1 ]").value,
        lambda: exact(Chain(matrix), Reach(1)).value,
    ):
        if is_refused:
            with pytest.raises(InputError, match=r"0\.999999502.*More is missing than the smallest"):
                answer()
        else:
            assert answer() == approx(0.5)
