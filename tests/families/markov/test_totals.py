import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from support import REFERENCE, agrees, approx, random_matrix, reweighted, seeds, slow

import jaxrare
from jaxrare import Chain, InputError, Total, estimate, exact

OCCUPANCY = {int(K): value for K, value in REFERENCE["two_state_occupancy"].items() if K != "about"}
MODEL = """
{type}
module m
  x : [0..2];
  [go] x=0 -> {rates};
  [] x=1 -> 1 : (x'=2);
endmodule
rewards "time" true : 1; endrewards
rewards "mixed" x=2 : 3; [go] true : 10; [] true : 100; endrewards
"""


@pytest.mark.parametrize("K", OCCUPANCY)
@pytest.mark.slow_after_first
def test_the_two_state_chain(K):
    assert exact("two-state", const={"K": K}).value == approx(OCCUPANCY[K])
    result = estimate("two-state", const={"K": K}, key=0)
    assert result.estimate == approx(OCCUPANCY[K]) and result.verdict == "ok"


@pytest.mark.parametrize("method", ["crude", "ce"])
@pytest.mark.slow_after_first
def test_sampling_a_sum(method):
    result = estimate("two-state", method=method, paths=100_000, key=0)
    error = result.exact["rel_error_per_path"]
    assert agrees(result, math.log10(OCCUPANCY[30]), error) and not agrees(result, math.log10(OCCUPANCY[50]), error)
    assert result.rel_error_per_path == approx(error, rel=0.1) and result.verdict == "ok"


@settings(max_examples=10)
@given(seeds)
def test_moments_meet_a_sum_over_all_paths(seed):
    matrix, reward = random_matrix(seed, 4), np.random.default_rng(seed).uniform(size=4)
    proposal, sums = reweighted(matrix, seed), np.zeros(3)
    for path in itertools.product(range(4), repeat=4):
        p, q = (table[(0, *path[:-1]), path].prod() for table in (matrix, proposal))
        sums += q * (p / q * reward[list(path)].sum()) ** np.arange(1, 4) if q else 0
    found = exact(Chain(matrix), Total(reward, steps=4, over="states entered"), proposal=proposal, moments=[1, 2, 3])
    assert [moment.value for moment in found.moments.values()] == approx(sums)


@pytest.mark.parametrize(
    ("type", "property", "value"),
    [
        slow("dtmc", "R=? [ F x=2 ]", 5),
        ("dtmc", 'R{"mixed"}=? [ F x=2 ]', 140),
        ("dtmc", "R{2}=? [ C<=4 ]", 10 * (1 + 0.75 + 0.75**2 + 0.75**3) + 100 * (1 - 0.75**3) + 3 * (0.25 + 0.4375)),
        slow("ctmc", 'R{"time"}=? [ F x=2 ]', 3),
        ("ctmc", 'R{"mixed"}=? [ F x=2 ]', 170),
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
def test_prism_rewards(tmp_path, type, property, value):
    rates = "0.25 : (x'=1) + 0.75 : true" if type == "dtmc" else "0.5 : (x'=1) + 3 : true"
    (tmp_path / "m.pm").write_text(MODEL.format(type=type, rates=rates))
    solved = exact(tmp_path / "m.pm", property, method="crude", moments=[2])
    assert solved.value == approx(value)
    result = estimate(tmp_path / "m.pm", property, paths=50_000, max_states=0, key=0)
    assert agrees(result, math.log10(value), solved.rel_error_per_path) and result.verdict == "ok"


def test_a_sum_that_is_zero_or_infinite():
    chain = jaxrare.mm1b(4, 0.3)
    assert estimate(chain, Total(0, steps=3), key=0).interval == (0, 0) == (exact(chain, Total(1, steps=0)).value, 0)
    assert exact(chain, Total(1, until="full")).infinite
    with pytest.raises(InputError, match="infinite"):
        exact(chain, Total(1, until="full"), method="crude")
    with pytest.raises(InputError, match="not negative"):
        exact(chain, Total(-1, steps=2))
    with pytest.raises(InputError, match="needs steps"):
        Total(1)
