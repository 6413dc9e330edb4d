import numpy as np
import pytest
from scipy import sparse
from support import approx

from jaxrare import Chain, InputError, LimitError, Reach, exact, load, mm1b
from jaxrare.families.markov.readers.properties.meaning import read_property


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": [[0.5, 0.4], [0, 1]]}, "Row 0 .* sums to 0.9"),
        ({"matrix": [[1, 0], [0, 0]]}, "Row 1 .* sums to 0"),
        ({"matrix": [[1.5, -0.5], [0, 1]]}, r"\(0, 1\).*negative"),
        ({"matrix": sparse.csr_array([[1, 0], [np.nan, 1]])}, r"\(1, 0\).*NaN"),
        ({"matrix": [[1, 1e-320], [0, 1]]}, "smallest"),
        ({"matrix": [[1, 0, 0], [0, 1, 0]]}, "square"),
        ({"matrix": [[1, 0], [1]]}, "real numbers"),
        ({"matrix": np.eye(2) * 1j}, "real numbers"),
        ({"start": 2}, "from 0 to 1"),
        ({"start": [0.5, 0.6]}, "sum to 1.1"),
        ({"start": [2, -1]}, "negative"),
        ({"labels": {"a": [-1]}}, "no state -1"),
        ({"labels": {"a": [0.5]}}, "set of states"),
        ({"variables": {"x": [1]}}, "each of 2"),
    ],
)
def test_bad_chains(arguments, message):
    with pytest.raises(InputError, match=message):
        Chain(**({"matrix": np.eye(2)} | arguments))


def test_the_users_matrix_is_left_alone_and_float32_is_accepted():
    matrix = sparse.csr_array(np.full((3, 3), 1 / 3, np.float32))
    assert exact(Chain(matrix), Reach(1, avoid=2)).value == approx(0.5, rel=1e-14)
    assert matrix.dtype == np.float32


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        ('"full"', [4]),
        ('"full" | "empty"', [0, 4]),
        ("n>=2 & n!=3", [2, 4]),
        ('!n<3 & !"full" | n=0', [0, 3]),
        ("n>1 => n=4", [0, 1, 4]),
        ("(2.5>n)&true&!false", [0, 1, 2]),
    ],
)
def test_state_formulas(formula, states):
    assert list(np.flatnonzero(mm1b(4).mask(read_property(f"P=?[F {formula}];", mm1b(4)).single.target))) == states


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('P=? [ F "ful" ]', "Unknown label 'ful'. Did you mean 'full'"),
        ("P=? [ F full ]", "needs its quotes"),
        ("P=? [ F n ]", "Type error"),
        ('P=? [ F "full" ', "syntax error"),
        ("P=? [ F __import__('os') ]", "syntax error"),
        ("P=? [ F " + "!" * 5000 + '"full" ]', "nested deeper"),
        ("P=? [ F " + "(" * 200_000, "longer"),
    ],
)
def test_bad_properties(text, message):
    with pytest.raises(InputError, match=message):
        exact("mm1b", text)


def test_property_files(tmp_path):
    path = tmp_path / "queue.props"
    path.write_text('// two\n"a": P=? [ F\n "full" ];\n"b": P=? [ F "nothing" ]\n')
    queue = load("mm1b", properties=path)
    assert exact(queue, "a") == exact(queue, "1") == exact("mm1b")
    with pytest.raises(InputError, match="2 properties"):
        exact(queue)
    with pytest.raises(InputError, match="line 4: Unknown label"):
        exact(queue, "b")


def test_a_question_that_is_zero_by_a_slip_says_so():
    assert "X (" in exact("mm1b", 'P=? [ !"init" U "full" ]').warnings[0]
    assert "No state" in exact("mm1b", "P=? [ F n>99 ]").warnings[0]


def test_a_model_from_a_python_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("import jaxrare\ndef queue(size):\n    return jaxrare.mm1b(size, 1 / size)\n")
    assert load(f"{path}:queue", const={"size": 4}).states == 5
    for model, const, message in [
        (f"{path}:queue", {}, "--const size="),
        (f"{path}:queue", {"size": 0}, "line 3: ZeroDivisionError"),
        (f"{path}:queu", {}, "Did you mean 'queue'"),
    ]:
        with pytest.raises(InputError, match=message):
            load(model, const=const)


def test_a_matrix_beyond_the_limit_is_refused_before_any_work():
    with pytest.raises(LimitError):
        Chain(sparse.coo_array((10**9, 10**9)))
