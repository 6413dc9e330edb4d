import gzip

import pytest
from hypothesis import given, strategies
from support import approx, public_file

from jaxrare import InputError, exact, load

TRA = "4 6\n0 1 0.25\n0 2 0.75\n1 0 0.5\n1 3 0.5\n2 2 1\n3 3 1\n"
LAB = '0="init" 1="deadlock" 2="down"\n0: 0\n3: 2\n'
STA = "(x,broken)\n0:(0,false)\n1:(1,false)\n2:(-1,false)\n3:(2,true)\n"
VALUE = approx(1 / 7, rel=1e-14)


def write(folder, encoding="utf-8", newline="\n", **texts):
    for suffix, text in ({"tra": TRA, "lab": LAB, "sta": STA} | texts).items():
        if text is not None:
            (folder / f"m.{suffix}").write_text(text, encoding, newline=newline)
    return folder / "m.tra"


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"newline": "\r\n"},
        {"newline": "\r"},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"encoding": "utf-16-be"},
        {"encoding": "latin-1", "tra": "# café\n" + TRA},
        {"tra": "# Transitions (DTMC)\n" + TRA, "lab": "# Labels\n" + LAB, "sta": "# States\n" + STA},
        {"tra": TRA.replace("0.25", "0.25 fail").replace("0.75", "0.75 [ok]")},
        {"tra": TRA.replace("0.25", "1/4").replace("0.75", ".75").replace("0.5", "5E-1")},
        {"tra": "\n " + TRA.replace(" ", " \t").replace("\n", "  \n\n").strip()},
        {"tra": "4 7\n" + TRA[4:].replace("1 0 0.5", "1 0 0.25 a\n1 0 0.25 b")},
        {"tra": "4 6\n" + "\n".join(reversed(TRA.splitlines()[1:]))},
        {"tra": "4 6\n0 0.25:1 0.75:2:a\n1 0.5:0 0.5:3\n2 1:2\n3 1:3\n"},
        {"tra": "4 4\n0 1 0.25\n0 2 0.75\n1 0 0.5\n1 3 0.5\n"},
        {"tra": "# Transitions (CTMC)\n4 4\n0 1 10\n0 2 30\n1 0 7\n1 3 7\n"},
    ],
)
def test_spellings_of_one_chain(tmp_path, change):
    path = write(tmp_path, **change)
    assert exact(path, 'P=? [ F "down" ]').value == VALUE
    assert exact(path, "P=? [ x>=0 U broken ]").value == VALUE


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tra": TRA.replace("1 3 0.5", "1 3 0.4")}, r"m.tra, line 4: Row 1 .* sums to 0.9.*--type ctmc"),
        ({"tra": TRA.replace("0.75", "-0.75")}, "line 3: .*negative"),
        ({"tra": TRA.replace("0.75", "NaN")}, "line 3: 'NaN' is not"),
        ({"tra": TRA.replace("0.75", "1/0")}, "line 3: .*zero"),
        ({"tra": TRA.replace("0.75", "0,75")}, "line 3: .*point"),
        ({"tra": TRA.replace("0.75", "1e-400")}, "line 3: .*range"),
        ({"tra": TRA.replace("0 2 0.75", "0 4 0.75")}, "line 3: there is no state 4"),
        ({"tra": TRA.replace("0 2 0.75", "0 0 2 0.75")}, "line 3: expected"),
        ({"tra": TRA[:-6]}, "line 6: .*truncated.*5 of 6"),
        ({"tra": TRA[:-3]}, "line 7: .*truncated"),
        ({"tra": TRA + "3 3 0\n"}, "line 8: more transitions"),
        ({"tra": ""}, "empty"),
        ({"tra": "4 4 6\n"}, "MDP"),
        ({"tra": "# Transitions (MDP)\n" + TRA}, "MDP"),
        ({"tra": "99999999 1\n0 0 1\n"}, "limits"),
        ({"tra": None}, "Cannot read .*m.tra"),
        ({"lab": None}, "m.lab is missing"),
        ({"lab": LAB.replace("0: 0\n", "")}, '0 states labelled "init"'),
        ({"lab": LAB + "1: 5\n"}, "m.lab, line 4: .*no label number"),
        ({"lab": LAB[:-3]}, "m.lab, line 3: .*truncated"),
        ({"lab": LAB.replace("deadlock", "down")}, "twice"),
        ({"sta": STA[:-11]}, "m.sta, line 4: .*truncated"),
        ({"sta": STA.replace("(1,false)", "(1)")}, "m.sta, line 3"),
    ],
)
def test_bad_files(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path, **change))


def test_a_start_given_by_the_user_settles_several_initial_states(tmp_path):
    chain = load(write(tmp_path, lab=LAB + "1: 0\n", sta=None), start={0: 0.5, 1: 0.5})
    assert exact(chain, 'P=? [ F "down" ]').value == approx(5 / 14)


@given(strategies.sampled_from(["tra", "lab", "sta"]), strategies.integers(0, 60), strategies.text(max_size=3))
def test_any_damage_gives_a_chain_or_a_clear_error(tmp_path_factory, suffix, position, text):
    original = {"tra": TRA, "lab": LAB, "sta": STA}[suffix]
    path = write(tmp_path_factory.mktemp("damaged"), **{suffix: original[:position] + text + original[position + 1 :]})
    try:
        assert load(path).matrix.sum(axis=1) == approx(1)
    except InputError as error:
        assert str(path.parent) in str(error)


def test_exports_by_others():
    brp = exact(load(public_file("brp-explicit.tra"), type="dtmc"), 'P=? [ F "target" ]')
    assert (brp.value, brp.states) == (approx(7.003216941857067e-10, rel=1e-12), 1300)
    assert load(public_file("futile-explicit.tra"), type="ctmc").variables["s5"][1] == 49


SREW, TREW = '# Reward structure "cost"\n# State rewards\n4 2\n0 2\n1 1/2\n', "4 2\n0 1 8\n1 3 4\n"


def test_rewards_beside_the_transitions(tmp_path):
    # The states 0 and 1 are left 8/7 and 2/7 times.
    model, question = write(tmp_path, srew=SREW, trew=TREW), 'R{"cost"}=? [ F x=-1 | x=2 ]'
    assert (
        exact(model, question).value == approx(8 / 7 * (2 + 2) + 2 / 7 * (0.5 + 2)) == exact(model, "R=? [ C ]").value
    )
    assert exact(model, "R{1}=? [ I=1 ]").value == approx(0.125)
    write(tmp_path, tra=TRA.replace("0.25", "1").replace("0.75", "3"))
    assert exact(load(model, type="ctmc"), question).value == approx(8 / 7 * (0.5 + 2) + 2 / 7 * (0.5 + 2))

    (tmp_path / "m.srew").rename(tmp_path / "m2.srew")
    with pytest.raises(InputError, match="with and without a number"):
        exact(load(model, type="ctmc"), question)
    (tmp_path / "m.trew").rename(tmp_path / "m1.trew")
    values = [exact(load(write(tmp_path)), f"R{{{name}}}=? [ C<=1 ]").value for name in (1, 2, '"cost"')]
    assert values == [approx(2), approx(2), approx(2)]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no .srew or .trew"),
        ({"srew": "5 1\n0 1\n"}, "m.srew, line 1: expected the model's 4 states"),
        ({"srew": "4 2\n0 1\n"}, "m.srew, line 2: the file is truncated"),
        ({"srew": "4 1\n0 -1\n"}, "m.srew, line 2: .*negative"),
        ({"srew": "4 2\n0 1\n0 2\n"}, "m.srew, line 3: line 2 has given"),
        ({"trew": "4 1\n0 3 1\n"}, "m.trew, line 2: the model has no transition 0 -> 3"),
        ({"trew": "4 1\n0 9 1\n"}, "m.trew, line 2: there is no state 9"),
    ],
)
def test_bad_reward_files_stop_only_the_questions_that_read_them(tmp_path, files, message):
    model = load(write(tmp_path, **files))
    assert exact(model, 'P=? [ F "down" ]').value == VALUE
    with pytest.raises(InputError, match=message):
        exact(model, "R=? [ C ]")


def test_several_initial_states(tmp_path):
    model = write(tmp_path, lab=LAB + "1: 0\n")
    assert exact(model, 'filter(max, P=? [ F "down" ], "init")').value == approx(4 / 7)
    assert exact(load(model, start=0), 'P=? [ F "down" ]').value == VALUE
    with pytest.raises(InputError, match=r"2 initial states.*--start"):
        exact(model, 'P=? [ F "down" ]')


def test_compressed_files(tmp_path):
    for name, text in {"m.tra": TRA, "m.lab": LAB, "m.srew": SREW, "p.props": "R=? [ I=0 ]"}.items():
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    model = load(tmp_path / "m.tra.gz", properties=tmp_path / "p.props.gz")
    assert (exact(model, 'P=? [ F "down" ]').value, exact(model).value) == (VALUE, approx(2))
    for content, message in (
        (gzip.compress(TRA.encode())[:-9], "Cannot unpack"),
        (gzip.compress(b"\n" * 2 * 10**6), "blank lines"),
        (gzip.compress(b"#" * 10**6 + b"\n") * 101, "unpacks to more"),
    ):
        (tmp_path / "m.tra.gz").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(tmp_path / "m.tra.gz")
