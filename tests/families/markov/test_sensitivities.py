import math

import pytest
from scipy import stats
from support import EXAMPLES, approx

from jaxrare import Chain, InputError, Static, estimate, estimate_all, exact, load
from jaxrare.laws import Normal

MISSION = EXAMPLES / "mission-1d.sm", 'P=? [ F<=2 "down" ]', {"eps": 0.1, "repair": 1}
WALK = """dtmc
const double p = 0.3;
const double q = 1 - p;
const double top = 4;
const double unused = 2;
module walk
  x : [0..9] init 1;
  [] x>0 & x<9 -> p : (x'=x+1) + q : (x'=x-1);
endmodule
"""
REPAIRED = """ctmc
const double fail;
module units
  x : [0..3];
  [] x<3 -> (3-x)*fail : (x'=x+1);
  [] x>0 -> 1 : (x'=x-1);
endmodule
"""


def difference(model, question, const, name):
    up, down = (exact(model, question, const=const | {name: const[name] * f}).value for f in (1.0001, 0.9999))
    return (up - down) / (2e-4 * const[name])


def agrees(found, wanted):
    """Within 2.3 half-widths, which is 4.5 standard errors, and with an interval that says something."""
    width = (found.interval[1] - found.interval[0]) / 2
    return abs(found.derivative - wanted) < 2.3 * width < 0.5 * abs(wanted)


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(
    ("model", "question", "const", "settings"),
    [
        ("mm1b", None, {"eps": 0.2}, {}),
        (*MISSION, {}),
        (*MISSION, {"method": "zva"}),
        (*MISSION, {"method": "splitting", "max_states": 0}),
        (MISSION[0], 'P=? [ G<=2 !"down" ]', {"eps": 2, "repair": 1}, {"method": "crude", "max_states": 0}),
    ],
)
@pytest.mark.slow_after_first
def test_derivatives_agree_with_differences_of_exact(model, question, const, settings):
    result = estimate(model, question, const=const, sensitivities=True, paths=1e5, key=0, **settings)
    assert result.sensitivities.keys() == const.keys()
    for name, found in result.sensitivities.items():
        wanted = difference(model, question, const, name)
        assert agrees(found, wanted) and not agrees(found, 2 * wanted)
        assert found.elasticity == approx(found.derivative * const[name] / result.estimate)


def test_the_paths_are_those_of_the_estimate():
    with_them, without = (
        estimate("mm1b", const={"eps": 0.2}, sensitivities=x, paths=1e5, key=0) for x in (True, False)
    )
    assert with_them.estimate == approx(without.estimate) and without.to_dict()["sensitivities"] is None


@pytest.mark.parametrize("question", [MISSION[1], "S=? [ x>=1 ]"])
def test_a_model_that_is_solved_has_exact_ones(question, written):
    model = written(REPAIRED, const={"fail": 1e-4})
    question = question.replace('"down"', "x=3")
    result = estimate(model, question, sensitivities=True, key=0)
    up, down = (exact(written(REPAIRED, const={"fail": 1e-4 * f}), question).value for f in (1.0001, 0.9999))
    assert result.method == "solved" and "d/d fail" in str(result)
    assert result.sensitivities["fail"].derivative == approx((up - down) / 2e-8, 1e-6)


def test_a_sum_that_is_sampled_still_has_them_if_it_can_be_solved():
    found = estimate("two-state", sensitivities=["a"], paths=1000, key=0).sensitivities["a"]
    assert found.derivative == approx(difference("two-state", None, {"a": 0.01}, "a"), 1e-6)


@pytest.mark.slow
def test_a_static_model_names_the_constant_that_it_cannot_trace():
    def model(mean=0.5, log_gain=0.0):
        gain = math.exp(log_gain)
        return Static(lambda x: gain * x, Normal(mean), above=6.5)

    result = estimate(model, sensitivities=True, key=0)
    assert agrees(result.sensitivities["mean"], stats.norm.pdf(6))
    assert math.isnan(result.sensitivities["log_gain"].derivative) and "log_gain" in result.warnings[-1]


@pytest.mark.slow
def test_a_ctmc_matrix_and_a_time_bound_that_is_a_constant(tmp_path):
    def decay(rate=1e-3):
        return Chain([[0, rate], [0, 0]], type="ctmc", labels={"gone": 1})

    (tmp_path / "bound.props").write_text('const double T = 3;\nP=? [ F<=T "gone" ]')
    found = estimate(
        load(decay, properties=tmp_path / "bound.props"), sensitivities=True, paths=1e5, key=0
    ).sensitivities
    assert agrees(found["rate"], 3 * math.exp(-3e-3)) and agrees(found["T"], 1e-3 * math.exp(-3e-3))


def test_constants_in_the_file_and_those_without_a_derivative(tmp_path):
    (tmp_path / "walk.pm").write_text(WALK)
    result = estimate(tmp_path / "walk.pm", "P=? [ F x>=top ]", sensitivities=["p", "top", "unused"], paths=1e5, key=0)
    up, down = ((1 / p - 2) / ((1 / p - 1) ** 4 - 1) for p in (0.30001, 0.29999))
    assert agrees(result.sensitivities["p"], (up - down) / 2e-5)
    assert result.sensitivities["unused"].derivative == 0
    assert (
        result.to_dict()["sensitivities"]["top"]["derivative"] is None and "no derivative in top" in result.warnings[0]
    )


@pytest.mark.parametrize(
    ("model", "wanted", "message"),
    [
        ("mg1-delay", True, "only where it can be solved"),
        ("mm1b", ["b"], "Unknown real constant 'b'"),
        (Chain([[0.5, 0.5], [0, 1]], labels={"a": 1}, question='P=? [ F<=1 "a" ]'), True, "a real constant"),
    ],
)
def test_refusals(model, wanted, message):
    with pytest.raises(InputError, match=message):
        estimate(model, sensitivities=wanted, key=0)


def test_a_table_shows_the_elasticities(tmp_path):
    (model := tmp_path / "repaired.sm").write_text(REPAIRED)
    table = estimate_all(model, "S=? [ x=3 ]", sweep={"fail": [1e-9]}, sensitivities=True, key=0)
    header, row = str(table).splitlines()
    assert header.endswith("elasticity in fail") and row.split()[-1] == "3"
