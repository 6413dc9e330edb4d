import pytest
from support import approx

from jaxrare import InputError, exact, load

# The rates are primes, so that their products tell which commands fired together.
MODULES = """ctmc
module p x : bool; [a] !x -> 2 : (x'=true); endmodule
module q y : bool; [a] !y -> 3 : (y'=true); [b] !y -> 5 : (y'=true); endmodule
module r z : bool; [b] !z -> 7 : (z'=true); endmodule
rewards "all" [] true : 1; [a] true : 1; endrewards
rewards "hidden" [] true : 1; endrewards
"""


def loaded(folder, system):
    (folder / "m.sm").write_text(f"{MODULES}\nsystem {system} endsystem")
    return load(folder / "m.sm")


@pytest.mark.parametrize(
    ("system", "rate"),
    [
        ("p || q || r", 2 * 3 + 5 * 7),
        ("p ||| q ||| r", 2 + 3 + 5 + 7),
        ("(p |[a]| q) ||| r", 2 * 3 + 5 + 7),
        ("(p |[a,b]| q) ||| r", 2 * 3 + 7),
        ("p || q/{a} || r", 2 + 3 + 5 * 7),
        ("(p{a<-b} ||| r) || q", 3 + (2 + 7) * 5),
        ("p || q{a<-b,b<-a} || r", 2 * 5 + 3 * 7),
        ('"main" "pair" || r endsystem system "pair" p ||| q', 2 + 3 + 5 * 7),
    ],
)
def test_what_fires_together(tmp_path, system, rate):
    assert exact(loaded(tmp_path, system), "T=? [ F x | y | z ]").value == approx(1 / rate)


def test_rewards_go_by_the_names_outside(tmp_path):
    model = loaded(tmp_path, "(p || q)/{a} || r{b<-a}")
    assert exact(model, 'R{"hidden"}=? [ F x | y | z ]').value == approx(6 / 18)
    assert exact(model, 'R{"all"}=? [ F x | y | z ]').value == approx(13 / 18)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("p || q", "module r does not appear"),
        ("p || q || r || p", "appears twice"),
        ("p || q || s", "Unknown module 's'"),
        ("p || q ||| r", "Give them brackets"),
        ("p |[a]| q |[b]| r", "Give them brackets"),
        ('"loop" "loop"', "circular"),
        ("p || || r", "syntax error"),
    ],
)
def test_errors_name_the_line(tmp_path, system, message):
    with pytest.raises(InputError, match=f"m.sm, line 8: .*{message}"):
        loaded(tmp_path, system)
