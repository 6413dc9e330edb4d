"""Models whose answer turns on the last bit, or on a special case, of PRISM's arithmetic."""

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EXAMPLES, SIGMAS, approx, compilations

from jaxrare import InputError, estimate, exact, load
from jaxrare.families.markov.expressions.expression import INT, constant, variable
from jaxrare.families.markov.expressions.program import compile_program, evaluate
from jaxrare.families.markov.models.transitions import compile_rules

N = variable("n", INT, 1000, signed=False)
LOGISTIC = """ctmc const int N = 10; const double r;
module m n : [0..N] init 5; [] n>0 -> r*n*(1-n/N):(n'=min(n+1,N)); [] n>0 -> n:(n'=n-1); endmodule"""


@pytest.fixture
def model(tmp_path):
    def loaded(text, **const):
        (tmp_path / "model.prism").write_text(text)
        return load(tmp_path / "model.prism", const=const)

    return loaded


def crude(rules, question, paths=20_000):
    return estimate(rules, question, method="crude", max_states=0, paths=paths, key=0).estimate


def assert_both_give(value, rules, question):
    assert exact(rules, question).value == approx(value, rel=1e-7)
    assert abs(crude(rules, question) - value) < SIGMAS * math.sqrt(value * (1 - value) / 20_000)


# At the value of n, with N the same number as a constant. The values are Java's.
TRUTHS = [
    (3, "!(n/10 > 0.3) & n*0.1 > 0.3 & n*0.1 - 0.30000000000000004 = 0"),
    (49, "mod(n,49) = 0 & mod(n,N) = 0 & n/N = 1 & mod(-n-1,N) = 48 & floor(n/49) = 1"),
    (8, "floor(log(n,2)) = 3 & log(n,N) = 1 & pow(n,1/3) = 2 & pow(n+1,0.5) = 3 & pow(-2,n+1) = -512"),
    (1000, "floor(log(n,10)) = 2 & log(n,10) = 2.9999999999999996 & mod(pow(n,3)+1,7) = 0"),
    (23, "pow(10.0,n) = 9.999999999999999e22 & pow(10.0,n-1) = 1e22 & pow(10.0,-n+20) = 0.001"),
    (320, "pow(0.1,n) > 0 & pow(0.1,n+10) = 0 & ceil(n*1e-320) = 1 & n*1e-200*1e-120*1e300 > 3e-18"),
    (1, "round(n*0.49999999999999994) = 0 & round(-n/2) = 0 & round(n/2) = 1 & round(-1.5*n) = -1"),
    (0, "1/n > 0 & 1/(-n) > 0 & 1/(-(n/2)) < 0 & 1/ceil(n-0.5) > 0 & min(1,n/n) = 1 & !(min(n/n,1) <= 1)"),
    (1, "!(log(2,n) >= 0) & !(log(2,n-1) >= 0) & !(log(2,n-1) <= 0) & log(n-1,2) < 0"),
]


def test_constants_fold_as_in_java(model):
    for value, truth in TRUTHS:
        rules = model(f"dtmc const int N={value}; const int n=N; module m s:bool; [] {truth} -> (s'=true); endmodule")
        assert exact(rules, "P=? [ F s ]").value == 1, truth


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(("value", "truth"), TRUTHS)
@pytest.mark.slow_after_first
def test_guards_and_targets_are_as_in_java(value, truth, model):
    rules = model(
        f"dtmc const int N={value}; module m n:[-1..1000] init -1; s:[0..2]; [] n<0 -> (n'=N); "
        f"[] n>=0 & s=0 & {truth} -> 0.25:(s'=1) + 0.75:(s'=2); endmodule"
    )
    assert_both_give(0.25, rules, f"P=? [ F s=1 & {truth} ]")


def test_a_rate_cancels_to_zero_and_can_change_without_compiling(model):
    question = "P=? [ F<=0.5 n=4 ]"
    assert_both_give(0.10364012, model(LOGISTIC, r=20), question)
    with compilations() as compiled:
        assert crude(model(LOGISTIC, r=1e-9), question) > 0.8
    assert not compiled


def test_a_constant_can_change_its_sign_in_one_program():
    assert len({compile_program([1 + constant(slope) * N])[0] for slope in (-1e-5, 0.0, 1e-5)}) == 1


def test_only_what_reads_the_last_bit_pays_for_it():
    def careful(program):
        return {op for op, _, _ in program.code if " " in op}

    assert not careful(compile_rules(load(EXAMPLES / "six-types.sm", const={"eps": 1e-3}))[0].program)
    assert careful(compile_program([N**1.5 / (2.0 + N**1.5)])[0]) == {"exact +"}
    assert careful(compile_program([0.3 * (1 - N**1.5 / 8)])[0]) >= {"exact -", "exact pow"}
    # Rounding changes the sign of a difference, and never that of a quotient.
    assert careful(compile_program([N**1.5 / (2.0 + N**1.5) > 0])[0]) == {"exact +"}
    assert careful(compile_program([1 - N**1.5 / 8 > 0])[0]) >= {"exact -", "exact pow"}


def test_exact_operations_have_derivatives_and_lower_for_cuda():
    program, constants = compile_program([1 - constant(0.9) ** N * 0.5 / 3.0])

    def rate(constants):
        return program.run(jnp, constants, {"n": jnp.int32(4)})[0]

    with jax.enable_x64():
        assert np.asarray(jax.grad(rate)(constants))[:3] == approx([-4 * 0.9**3 / 6, -(0.9**4) / 3, 0.9**4 / 18])
        text = jax.jit(rate).trace(constants).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text and "custom_call" not in text


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize("guard", ["mod(3,n)=1", "floor(n/n)>1", "mod(pow(3,40-n),7)=1"])
@pytest.mark.slow_after_first
def test_a_guard_without_a_value_is_an_error_unless_the_rest_decides(guard, model):
    text = "dtmc module m n:[0..9] init 9; [] n=9 -> (n'=0); [] n<9 & {} -> (n'=1); endmodule"
    for answer in (exact, crude):
        with pytest.raises(InputError, match=r"in the state \(n=0\), its guard has no value"):
            answer(model(text.format(guard)), "P=? [ F n=1 ]")
    assert exact(model(text.format(f"{guard} & n>0")), "P=? [ F n=1 ]").value == 0


def test_a_target_without_a_value_is_an_error(model):
    with pytest.raises(InputError, match=r"In the state \(n=0\), the question has no value"):
        exact(model("dtmc module m n:[0..9] init 9; [] n=9 -> (n'=0); endmodule"), "P=? [ F mod(3,n)=1 ]")


@pytest.mark.parametrize("shared", [False, True])
def test_a_long_expression_takes_little_memory(shared):
    terms, states = [(N + (k + 0.5)) / (N + (k + 0.5)) for k in range(300)], np.arange(200_000) % 1000
    total = sum(terms + terms[::-1] * shared)
    tracemalloc.start()
    values = evaluate(total, {"n": states}, len(states))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (values == 300 * (1 + shared)).all() and peak < 40 * values.nbytes
