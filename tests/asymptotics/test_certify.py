import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from support import CYCLE, EXAMPLES, REFERENCE, approx, log10, rational_moment, seeds

import jaxrare
from jaxrare import Chain, InputError, Reach, certify, lyapunov, mm1b

ORDERS = REFERENCE["moment_orders"]


def example(name, **arguments):
    return certify(EXAMPLES / name, CYCLE, rarity="eps", **arguments)


def first_orders(certificate):
    return {k: certificate.orders[k] for k in "1234"}


def test_the_hidden_path():
    simple, balanced = (example("hidden-path.pm", method=method) for method in ("sfb", "bfb"))
    assert first_orders(simple) == ORDERS["hidden-path.pm under SFB"]
    assert not any(simple.holds.values())
    witness = simple.witnesses["BRE"]
    assert witness.path == ["(x=0, y=0)", "(x=0, y=1)", "(x=0, y=2)"] == simple.witnesses["AGEM"].path
    assert (witness.model_order, witness.proposal_order) == (2, 1)
    assert {name for name, holds in balanced.holds.items() if not holds} == {"VRE", "VRCM-3", "VRCM-4"}


def test_example_5_8():
    found = example("third-moment.pm", method="sfb", moments=[3.01], empirical=[1.5])
    assert first_orders(found) == ORDERS["third-moment.pm under SFB"] and found.variance_order == 12
    assert all(found.holds[name] for name in ("BRE", "BRM-3", "LE-3", "BNA", "AGEV", "AGEM", "BRM-2 of Y^1.5"))
    assert all(found.holds[name] is False for name in ("BRM-4", "BRM-3.01", "BRM-2 of S^2", "BRM-2 of Y^2", "VRE"))
    assert (found.witnesses["BRM-4"].model_order, found.witnesses["BRM-4"].proposal_order) == (14, 12)


def test_example_2_23():
    tabulated, mended = (
        example("third-moment.pm", proposal=EXAMPLES / f"third-moment-{name}.pm", moments=[2.9, 9])
        for name in ("tabulated", "mended")
    )
    assert first_orders(tabulated) == ORDERS["third-moment.pm under the tabulated proposal (eps^12)"]
    assert first_orders(mended) == ORDERS["third-moment.pm under the mended proposal (eps^8)"]
    assert [tabulated.holds[name] for name in ("VRE", "VRCM-2.9", "VRCM-3", "BRM-3")] == [True, True, False, True]
    assert tabulated.witnesses["VRCM-3"].path == ["(x=0, y=0)", "(x=0, y=1)", "(x=0, y=2)"]
    assert mended.holds["VRCM-9"] and mended.variance_order == 14


def random_family(seed, states=6):
    """Each row has two entries of order 0, one of which leads down, so no cycle keeps a path for long."""
    random = np.random.default_rng(seed)
    present = random.uniform(size=(states, states)) < 0.4
    present[np.arange(states - 2), [*range(1, states - 2), states - 1]] = True
    down = np.arange(states - 2), [states - 2, *range(states - 3)]
    present[down] = True

    def draw(highest):
        sizes, orders = random.uniform(0.5, 2, present.shape), random.integers(0, highest + 1, present.shape)
        orders[down] = 0

        def at(eps):
            matrix = np.vstack([(present * sizes * eps**orders)[:-2], np.eye(states)[-2:]])
            return matrix / matrix.sum(axis=1, keepdims=True)

        return at

    return draw(3), draw(1)


@settings(max_examples=30)
@given(seeds)
def test_orders_are_the_slopes_of_exact_moments(seed):
    model, proposal = random_family(seed)
    found = certify(lambda eps: Chain(model(eps)), Reach(5), rarity="eps", proposal=proposal)
    for k in range(1, 5):
        moments = [rational_moment(model(eps), proposal(eps), k) for eps in (1e-12, 1e-15)]
        slope = -math.inf if None in moments else (log10(moments[0]) - log10(moments[1])) / 3
        assert found.orders[str(k)] == approx(slope, abs=1e-3)


@pytest.mark.parametrize(("stay", "diverges"), [(0.5, []), (0.42, [4]), (0.2, [2, 3, 4])])
def test_a_cycle_of_order_0(stay, diverges):
    def model(eps):
        return Chain([[0.5, 0.5 - eps, eps], [0, 1, 0], [0, 0, 1]])

    found = certify(model, Reach(2), rarity="eps", proposal=[[0.9 * stay, 0.1, 0.9 - 0.9 * stay], [0, 1, 0], [0, 0, 1]])
    assert (
        [k for k in found.diverges if k <= 4] == diverges == [k for k in (2, 3, 4) if 0.5**k > (0.9 * stay) ** (k - 1)]
    )
    assert found.holds["BRM-4"] is (not diverges)
    assert not diverges or found.witnesses["BRM-4"].cycle == ["0", "0"]
    assert json.loads(json.dumps(found.to_dict()))["orders"]["4"] == (None if diverges else 4)


def sticky(eps):
    """States 0 and 1 swap about 1/eps times, which lowers the order of a hit from 3 to 2."""
    return Chain([[0, 1 - eps, eps, 0], [1 - eps**3, 0, 0, eps**3], [0, 0, 1, 0], [0, 0, 0, 1]], question=Reach(3))


def test_cycles_that_are_all_but_never_left():
    crude, uniform, ideal = (
        certify(sticky, rarity="eps", method=name) for name in ("crude", "uniform", "zero-variance")
    )
    assert first_orders(crude) == dict.fromkeys("1234", 2) and crude.holds["BRE"] is False and crude.warnings
    assert uniform.diverges == [2, 3, 4] and uniform.witnesses["BRE"].cycle
    assert first_orders(ideal) == {"1": 2, "2": 4, "3": 6, "4": 8} and ideal.holds["VRE"] and ideal.holds["BNA"] is None


def test_the_queue():
    found = certify("mm1b", rarity="eps", method="swap", const={"b": 6})
    assert first_orders(found) == {"1": 5, "2": 10, "3": 15, "4": 20} and found.variance_order == 11
    assert found.holds["VRCM-4"] and found.holds["BNA"] is False and not found.witnesses["BNA"].hits


def test_small_deviations_decide_the_normal_approximation():
    def proposal(eps):
        return [[0, 0, 0.5 + eps, 0.5 - eps], *np.eye(4)[1:]]

    def model(eps):
        return Chain([[0, 1 - 2 * eps, eps, eps], *np.eye(4)[1:]], question=Reach([2, 3]))

    found = certify(model, rarity="eps", proposal=proposal)
    assert found.variance_order == 4 and found.holds["VRE"] and found.holds["BNA"] and found.holds["AGEV"]


def test_zva_and_fractional_orders():
    assert example("hidden-path.pm", method="zva").holds["VRCM-4"]
    found = certify(lambda eps: mm1b(3, eps**0.75), rarity="eps", method="uniform")
    assert first_orders(found) == {"1": 1.5, "2": 3, "3": 4.5, "4": 6}


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("mm1b", {"method": "ce"}, "learned"),
        ("mm1b", {}, "either a proposal or a method"),
        ("mm1b", {"method": "swap", "rarity": "epsilon"}, "Unknown constant"),
        ("mm1b", {"method": "swap", "const": {"eps": 0.1}}, "given no value"),
        ("mm1b", {"method": "swap", "rarity": "b"}, "whole number"),
        ("mm1b", {"proposal": np.eye(21)}, "support"),
        (lambda eps: mm1b(3, -eps * math.log(eps)), {"method": "swap"}, "not a power"),
    ],
)
def test_what_cannot_be_certified(model, arguments, message):
    with pytest.raises(InputError, match=message):
        certify(model, **({"rarity": "eps"} | arguments))


def test_the_lyapunov_bound_is_tight_for_the_exact_moment():
    chain, v = mm1b(6, 0.2), 3.0 ** np.arange(-6, 1)
    proposal = chain.matrix.toarray() * v
    proposal /= proposal.sum(axis=1, keepdims=True)
    moments = [jaxrare.exact(mm1b_from(start), proposal=proposal).moments[3].value for start in range(1, 6)]
    h, question = np.array([0, *moments, 1]) / v**3, Reach("full", "empty")
    found = lyapunov(chain, question, v=v, h=h, order=3)
    assert found.holds and found.complete and found.bound == approx(moments[0])
    assert found.relative_bound == approx(jaxrare.exact(chain, proposal=proposal).moments[3].relative)
    h[4] *= 0.99
    found = lyapunov(chain, question, v=v, h=h, order=3)
    assert (found.holds, found.bound, found.violation.state) == (False, None, {"n": 4})
    assert found.violation.excess == approx(1 / 0.99)


def mm1b_from(start):
    return jaxrare.load("mm1b", const={"b": 6, "eps": 0.2}, start=start)


def test_the_lyapunov_check_on_given_states_of_rules():
    model, question = jaxrare.load(EXAMPLES / "mm1b.pm", const={"b": 400, "eps": 0.01}), 'P=? [ !"empty" U "full" ]'

    def check(ratio, states):
        return lyapunov(model, question, v=lambda x: (x["n"] - 400) * math.log(ratio), h=0, log=True, states=states)

    whole, part = check(99, {"n": np.arange(401)}), check(99, [{"n": 3}, {"n": 4}])
    assert whole.complete and whole.log10_bound == approx(-798 * math.log10(99))
    assert whole.relative_bound == approx((99 / 98) ** 2) and part.holds and not part.complete
    assert check(200, [{"n": 3}]).violation.state == {"n": 3}
    with pytest.raises(InputError, match="in range"):
        check(99, [{"n": 401}])


def test_the_lyapunov_bound_from_a_start_that_ends_paths():
    model = jaxrare.load(EXAMPLES / "hidden-path.pm", const={"eps": 0.01})
    guess = jaxrare.ValueFunction(lambda x: 0.04 + 0.01 * (x["x"] + x["y"]))
    found = lyapunov(model, CYCLE, v=guess, h=1)
    assert found.holds and found.bound >= jaxrare.exact(model, CYCLE, proposal=guess).moments[2].value
