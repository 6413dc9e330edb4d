"""Mechanisms that are written in a model's rules, and that its target does not show."""

from itertools import pairwise

import pytest
from support import approx, slow, strict_json

from jaxrare import Reach, estimate, exact
from jaxrare.families.markov.analysis.arrays import transition_count
from jaxrare.families.markov.analysis.traps import bearing_on
from jaxrare.families.markov.coverage.conditions import conditions_of
from jaxrare.families.markov.coverage.rule_spaces import rule_space
from jaxrare.families.markov.expressions.expression import text_of
from jaxrare.families.markov.models.rules import actions_of, condition_of

UNLISTED = {"max_states": 0, "rel_error": 0.05, "key": 0}
DOWN = 'P=? [ F<=20 "down" ]'
PLANT = """ctmc
const int K = 7;
formula full = a+b>=2*K;
module buffers
  a : [0..K]; b : [0..K]; worn : [0..7];
  [] a<K -> 0.35 : (a'=a+1);
  [] a>0 -> 1 : (a'=a-1);
  [] b<K -> 0.15 : (b'=b+1);
  [] b>0 -> 0.6 : (b'=b-1);
  {wear}
endmodule
module parts
  n : [0..6];
  [] n<6 -> {rate} : (n'=min(n+{jump},6));
  [] n>0 & {repair} -> 1 : (n'=n-1);
  {more}
endmodule
module aside
  z : [0..9];
  [] z<9 -> 0.01 : (z'=z+1);
endmodule
label "down" = n=6;
"""
USUAL = {"wear": "", "rate": "0.015", "jump": "1", "repair": "true", "more": ""}
HIDDEN = {
    "rate": {"rate": "(full ? 20 : 0.015)"},
    "guard": {"more": "[] n<6 & a=K & b=K -> 20 : (n'=n+1);"},
    "update": {"jump": "(full ? 6 : 1)"},
    "steep rate": {"rate": "0.015+20*pow((a+b)/14,40)"},
    "chain": {
        "wear": "[] worn=0 & a=K -> 1 : (worn'=1); [] worn=1 & b=K -> 1 : (worn'=2);",
        "rate": "(worn=2 ? 2 : 0.015)",
    },
    "scrambled phases": {
        "wear": "".join(
            f"[] worn={one} -> 0.05 : (worn'={other}) + 1 : (worn'=0); "
            for one, other in pairwise([0, 5, 2, 7, 1, 6, 3, 4])
        ),
        "rate": "(worn=4 ? 0.9 : 0.015)",
    },
    "blocked repair": {"wear": "[] worn=0 & a=K -> 2 : (worn'=1);", "repair": "worn=0"},
}


def plant(**changes):
    return PLANT.format(**USUAL | changes)


def test_conditions_are_listed_as_written_unless_they_cannot_sway_the_question(written):
    rules = written(plant(**HIDDEN["rate"], **HIDDEN["guard"]))
    listed = {(text_of(each.node), each.line) for each in conditions_of(rules, [condition_of(rules, "down")], False)}
    assert {("a<K", 6), ("a+b>=14", 14), ("n<6 & a=K & b=K", 16), ("a=K", 16), ("n=6", None)} <= listed
    assert not any("z" in text for text, _ in listed)
    assert "z<9" in {text_of(each.node) for each in conditions_of(rules, [condition_of(rules, "down")], True)}


@pytest.mark.parametrize("type", ["ctmc", "dtmc"])
def test_the_cone_of_influence_has_the_same_answer_with_fewer_commands(written, type):
    rules = written(f"""{type}
    module m
      x : [0..3] init 1; load : [0..2]; seen : [0..2]; idle : [0..1];
      [] x>0 & x<3 & seen<2 -> 0.1+0.2*load : (x'=x+1) & (seen'=seen+1) + 0.9-0.2*load : (x'=x-1);
      [] true -> 0.5 : (load'=min(load+1,2)) + 0.5 : (load'=0);
      [] seen>0 -> (seen'=0);
      [] true -> (idle'=1-idle);
    endmodule
    label "top" = x=3;""")
    fewer = bearing_on(rules, [condition_of(rules, "top")])
    assert (len(actions_of(rules)), len(actions_of(fewer))) == (4, 3)
    question = "P=? [ x>0 U<=2 x=3 ]" if type == "ctmc" else "P=? [ x>0 U x=3 ]"
    assert exact(fewer, question).value == approx(exact(rules, question).value, 1e-8)


@pytest.mark.parametrize(
    ("question", "transitions"),
    [
        (Reach("down", time=20), 2),
        (Reach("down", steps=20), 7),
        # Any first step, even one that changes nothing here, ends a path that starts where it must not be.
        (Reach("down", "up"), 7),
    ],
)
def test_an_ensemble_keeps_every_command_where_steps_matter(written, question, transitions):
    assert transition_count(rule_space(written(plant() + 'label "up" = n=0;'), question).rules) == transitions


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("kind", ["rate", *map(slow, list(HIDDEN)[1:])])
def test_auto_finds_the_mechanism(written, kind):
    rules = written(plant(**HIDDEN[kind]))
    result, value = estimate(rules, DOWN, **UNLISTED), exact(rules, DOWN).value
    assert exact(written(plant()), DOWN).value < 0.8 * value
    assert result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error)
    assert "open" not in {each.status for each in result.coverage}


@pytest.mark.slow
def test_a_method_that_misses_it_is_told_the_condition_and_its_line(run, tmp_path):
    (tmp_path / "m.sm").write_text(plant(**HIDDEN["rate"]))
    result = strict_json(run, f"estimate m.sm --property '{DOWN}' --method projection --max-states 0 --rel-error 0.05")
    assert result["verdict"] == "unreliable" and "a+b>=14 (line 14)" in " ".join(result["warnings"])
    assert {"condition": "a+b>=14", "line": 14, "status": "open"} in result["coverage"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_conditions_that_change_nothing_are_accounted_for(written):
    rules = written(plant(more="[] a>=3 & a<=2 -> 9 : (n'=6); [] z=9 & full -> 9 : (n'=6);"))
    result = estimate(rules, DOWN, **UNLISTED)
    assert result.verdict == "ok" and result.estimate == approx(exact(rules, DOWN).value, 2.3 * result.rel_error)
    statuses = {each.condition: each.status for each in result.coverage}
    assert [statuses[each] for each in ("a>=3 & a<=2", "z=9 & full", "a<K")] == ["unreachable", "negligible", "covered"]


FATIGUE = """ctmc
module m
  duty : [0..2]; fatigue : [0..38]; n : [0..5];
  [] duty=0 -> 0.2144 : (duty'=2) & (fatigue'=min(fatigue+2,38));
  [] duty=1 -> 0.5956 : (duty'=2) & (fatigue'=min(fatigue+1,38)) + 0.3743 : (duty'=0);
  [] duty=2 -> 1.39 : (duty'=1);
  [] n<5 -> (13-n)*(duty=2 & fatigue=38 ? 0.65 : 0.0011) : (n'=n+1);
  [] n>0 -> 1.4*n : (n'=n-1);
endmodule
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_auto_finds_a_count_that_must_rise_before_the_time_is_up(written):
    rules, question = written(FATIGUE), "P=? [ F<=32 n=5 ]"
    result, value = estimate(rules, question, **UNLISTED), exact(rules, question).value
    assert exact(written(FATIGUE.replace("0.65", "0.0011")), question).value < 0.8 * value
    assert result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error)


LOCK = """dtmc
module m
  key : [0..999999936] init 1; t : [0..40]; n : [0..9];
  [] t<40 & key!=123456789 -> 0.5 : (key'=mod(key*48271+11,999999937)) & (t'=t+1)
    + 0.49 : (key'=mod(key*16807+7,999999937)) & (t'=t+1) + 0.01 : (n'=min(n+1,9)) & (t'=t+1);
  [] t<40 & key=123456789 -> (n'=9);
endmodule
"""


@pytest.mark.slow
def test_a_condition_with_no_slope_to_follow_stays_open(written):
    result = estimate(written(LOCK), "P=? [ F n=9 ]", **UNLISTED)
    assert result.verdict == "suspect" and "key!=123456789 (line 4)" in result.warnings[0]
