import json
import math

import pytest
from hypothesis import given, strategies
from support import approx, public_file

from jaxrare import InputError, enumerate_states, estimate, exact, load


def op(name, left, right):
    return {"op": name, "left": left, "right": right}


def edge(source, rate, *destinations, **more):
    branches = [
        {"location": to, "probability": {"exp": p}, "assignments": [{"ref": k, "value": v} for k, v in sets.items()]}
        for p, to, sets in destinations
    ]
    return {"location": source, "rate": {"exp": rate}, "destinations": branches, **more}


def plant():
    """From `ok`, a shock (rate 2 * r, half of them harmful) races with retirement (rate 5). Two harms break it."""
    count = {"name": "n", "type": {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 2}}
    twice = {"op": "call", "function": "twice", "args": [1]}
    machine = {
        "name": "machine",
        "variables": [count | {"initial-value": 0}],
        "locations": [
            {"name": "retired"},
            {"name": "ok", "transient-values": [{"ref": "broken", "value": op("=", "n", 2)}]},
        ],
        "initial-locations": ["ok"],
        "edges": [
            edge(
                "ok",
                twice,
                (0.5, "ok", {"n": op("+", "n", 1)}),
                (0.5, "ok", {}),
                action="hurt",
                guard={"exp": op("<", "n", 2)},
            ),
            edge("ok", 5, (1, "retired", {})),
            edge("ok", 99, (1, "retired", {}), action="unused"),
        ],
    }
    weather = {
        "name": "weather",
        "variables": [count],
        "restrict-initial": {"exp": op("=", "n", 1)},
        "locations": [{"name": "l"}],
        "initial-locations": ["l"],
        "edges": [edge("l", op("*", "r", "n"), (1, "l", {}), action="shock")],
    }

    def ask(name, **bounds):
        value = {"op": "Pmax", "exp": op("U", True, "broken") | bounds}
        return {
            "name": name,
            "expression": {"op": "filter", "fun": "values", "states": {"op": "initial"}, "values": value},
        }

    return {
        "jani-version": 1,
        "type": "ctmc",
        "constants": [{"name": "r", "type": "real"}],
        "variables": [{"name": "broken", "type": "bool", "transient": True, "initial-value": False}],
        "functions": [
            {"name": "twice", "type": "int", "parameters": [{"name": "n", "type": "int"}], "body": op("*", 2, "n")}
        ],
        "automata": [machine, weather],
        "system": {
            "elements": [{"automaton": "machine"}, {"automaton": "weather"}],
            "syncs": [{"synchronise": ["hurt", "shock"]}],
        },
        "properties": [ask("ever"), ask("fast", **{"step-bounds": {"upper": 3, "upper-exclusive": True}})],
    }


def loaded(folder, model, encoding="utf-8"):
    text = model if isinstance(model, str) else json.dumps(model, indent=1, ensure_ascii=False)
    (folder / "m.jani").write_text(text, encoding)
    return load(folder / "m.jani", const={"r": 3})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_syncs_locations_transients_functions_and_named_properties(tmp_path, encoding):
    model = loaded(tmp_path, plant(), encoding)
    for question in ("ever", "P=? [ F broken ]", 'P=? [ F "broken" ]', "P=? [ F machine_n=2 ]"):
        assert exact(model, question).value == approx((3 / 8) ** 2)
    assert exact(model, "fast").value == approx((3 / 11) ** 2)


@pytest.mark.parametrize(
    ("name", "const", "times"),
    [("brp", {"N": 4, "MAX": 2}, {}), ("tandem", {"c": 5}, {"T": 1}), ("cluster", {"N": 3}, {})],
)
def test_twins_are_the_same_chain(name, const, times):
    prism = enumerate_states(public_file(f"{name}.prism"), const=const)
    jani = enumerate_states(public_file(f"{name}.jani"), const=const | times)

    def transitions(chain):
        states, entries = list(zip(*(chain.variables[v] for v in prism.variables), strict=True)), chain.matrix.tocoo()
        return {(states[i], states[j]): p for i, j, p in zip(entries.row, entries.col, entries.data, strict=True)}

    assert transitions(jani) == approx(transitions(prism), rel=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"ctmc"', '"mdp"', "an MDP"),
        ('"left": "r"', '"left": "rr"', "Unknown name 'rr'. Did you mean 'r'"),
        ('"op": "+"', '"op": "sin"', "'sin' is not supported"),
        ('"exp": 5', '"exp": true', "Type error"),
        ('"exp": 5', '"exp": NaN', "not a finite number"),
        ('"exp": 5', '"exp": -Infinity', "not a finite number"),
        ('"exp": 5', '"exp": 1e999', "outside the range"),
        ('"name": "fast"', '"name": "ever"', "a second property"),
        ('"location": "retired"', '"location": "gone"', "Unknown location"),
        ('"automaton": "weather"', '"automaton": 3', "must be a string"),
        ('"jani-version": 1,', '"jani-version": 1', "syntax error"),
        ('"exp": 5', '"exp": ' + "[" * 5000, "nested deeper"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_a_line_near_the_cause(tmp_path, old, new, message):
    text = json.dumps(plant(), indent=1)
    with pytest.raises(InputError, match=message) as caught:
        loaded(tmp_path, text.replace(old, new, 1))
    line = int(str(caught.value).split("m.jani, line ")[1].split(":")[0])
    assert abs(line - text[: text.index(old)].count("\n")) <= 3


@pytest.mark.parametrize(("name", "value"), [("type", "mdp"), ("jani-version", 2), ("automata", 1), ("system", [])])
def test_a_field_of_the_model_has_its_own_line(tmp_path, name, value):
    model = {key: part for key, part in plant().items() if key != name} | {name: value}
    last_field = json.dumps(model, indent=1).count("\n")
    with pytest.raises(InputError, match=f"m.jani, line {last_field}:"):
        loaded(tmp_path, model)


def test_no_property_is_answered_in_part(tmp_path):
    def value(expression, fun="values"):
        model = plant()
        model["properties"][0]["expression"] |= {"values": expression, "fun": fun}
        return exact(loaded(tmp_path, model), "ever").value

    ever = plant()["properties"][0]["expression"]["values"]
    assert value(op("<", op("/", 1, 2), ever), "∀") == approx((3 / 8) ** 2) == value(op("≥", ever, 0.5))
    assert value(op("/", ever, op("*", 2, ever))) == approx(0.5) and value(op("<", ever, 0.5), "count") == 1
    assert value({"op": "Pmin", "exp": op("R", False, {"op": "¬", "exp": "broken"})}) == approx(1 - (3 / 8) ** 2)
    for expression, message in (
        ({"op": "Pmin", "exp": {"op": "F", "exp": op(">", ever, 0.5)}}, "nested"),
        ({"op": "Pmin", "exp": {"op": "G", "exp": ever["exp"]}}, "LTL"),
        ({"op": "∃", "exp": ever["exp"]}, "CTL"),
        ({"op": "Emin", "exp": 1, "reach": "broken"}, "neither accumulated"),
        ({"op": "Emin", "exp": 1, "accumulate": ["time"], "reward-instants": []}, "reward-instants"),
        ({"op": "Emin", "exp": "machine_n", "accumulate": ["steps"]}, "reads the variable 'machine_n'"),
    ):
        with pytest.raises(InputError, match=f"m.jani, line .*{message}"):
            value(expression)
    with pytest.raises(InputError, match="filter 'argmin'"):
        value(ever, "argmin")


def test_rewards_of_edges_and_of_locations(tmp_path):
    """Before it retires at the rate 5, a machine with n harms is hurt at the rate 3 and shocked at the rate 6."""
    model = plant()
    model["variables"] += [{"name": x, "type": "real", "transient": True, "initial-value": 0} for x in ("bill", "wind")]
    machine, weather = model["automata"]
    machine["edges"][0]["destinations"][0]["assignments"].append({"ref": "bill", "value": op("+", "n", 1)})
    weather["edges"][0]["destinations"][0]["assignments"].append({"ref": "wind", "value": 10})
    machine["locations"][1]["transient-values"].append({"ref": "bill", "value": 7})

    def value(**fields):
        model["properties"] = [{"name": "asked", "expression": {"op": "Emax", "exp": "bill"} | fields}]
        return exact(loaded(tmp_path, model)).value

    harms = 3 / 8 + 2 * (3 / 8) ** 2
    assert value(accumulate=["steps"]) == approx(harms)
    assert value(accumulate=["steps", "time"]) == approx(harms + 7 / 5)
    assert value(accumulate=["steps"], exp=op("*", "bill", "wind")) == approx(10 * harms)
    assert value(accumulate=["steps"], exp=1, **{"step-instant": 2}) == approx(1 + 6 / 11)
    assert value(accumulate=["exit"], **{"step-instant": 1}) == approx(7)
    assert value(**{"time-instant": 0.1}) == approx(7 * math.exp(-0.5))
    assert value(accumulate=["time"], **{"time-instant": 0.1}) == approx(7 / 5 * (1 - math.exp(-0.5)))
    assert value(accumulate=["time"], reach="broken") == math.inf


def test_an_enabled_input_never_blocks(tmp_path):
    model, question = plant(), "P=? [ F<=1 weather_n=2 ]"
    machine, weather = model["automata"]
    machine["edges"][0]["guard"] = {"exp": False}
    weather["edges"][0] |= {
        "guard": {"exp": op("<", "n", 2)},
        "destinations": edge("l", 1, (1, "l", {"n": 2}))["destinations"],
    }
    assert exact(loaded(tmp_path, model), question).value == 0
    model["system"]["elements"][0]["input-enable"] = ["hurt"]
    assert exact(loaded(tmp_path, model), question).value == approx(1 - math.exp(-3))


def test_arrays(tmp_path):
    """A pointer goes round three cells, and fills the one that it is at with the chance of that cell."""

    def cell(array, index):
        return {"op": "aa", "exp": array, "index": index}

    def written(last):
        onward = {"ref": "at", "value": op("%", op("+", "at", 1), last)}
        filling = {"ref": cell(cell("full", 1), "at"), "value": True}
        destinations = [
            {"location": "l", "probability": {"exp": cell("chance", "at")}, "assignments": [filling, onward]},
            {"location": "l", "probability": {"exp": op("-", 1, cell("chance", "at"))}, "assignments": [onward]},
        ]
        row = {"op": "ac", "var": "i", "length": 3, "exp": False}
        chances = {"op": "ac", "var": "i", "length": 4, "exp": op("/", "r", op("+", "i", 4))}
        rows = {"kind": "array", "base": {"kind": "array", "base": "bool"}}
        ring = {"name": "ring", "locations": [{"name": "l"}], "initial-locations": ["l"]}
        return {
            "jani-version": 1,
            "type": "dtmc",
            "constants": [
                {"name": "r", "type": "real"},
                {"name": "chance", "type": {"kind": "array", "base": "real"}, "value": chances},
            ],
            "variables": [
                {"name": "at", "type": "int", "initial-value": 0},
                {"name": "full", "type": rows, "initial-value": {"op": "av", "elements": [row, row]}},
            ],
            "automata": [ring | {"edges": [{"location": "l", "destinations": destinations}]}],
            "system": {"elements": [{"automaton": "ring"}]},
        }

    question = "P=? [ F<=5 full[1][0] & full[1][2] & !full[0][0] ]"
    model, value = loaded(tmp_path, written(3)), (1 - 0.25**2) * 0.5
    assert exact(model, question).value == approx(value)
    assert estimate(model, question, key=0, method="crude", paths=10_000, max_states=0).estimate == approx(value, 0.05)
    with pytest.raises(InputError, match=r"at=3.*index outside its array"):
        exact(loaded(tmp_path, written(4)), question)
    with pytest.raises(InputError, match=r"line \d+: an array may have at most"):
        loaded(tmp_path, json.dumps(written(3)).replace('"length": 3', '"length": 1000000000'))


def test_a_state_whose_rates_are_all_zero_is_a_deadlock(tmp_path):
    model = plant()
    machine, weather = model["automata"]
    machine["edges"][1]["rate"] = {"exp": 0}
    weather["restrict-initial"] = {"exp": op("=", "n", 0)}
    assert exact(loaded(tmp_path, model), 'P=? [ F<=0 "deadlock" ]').value == 1
    assert exact(loaded(tmp_path, plant()), 'P=? [ F<=0 "deadlock" ]').value == 0


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@given(strategies.integers(0, 10**6), strategies.sampled_from([None, [], {}, "n", -1, 0.5, True, [[]]]))
def test_any_damage_gives_a_value_or_a_clear_error(tmp_path_factory, choice, junk):
    model = plant()
    found = list(places(model))
    parent, key = found[choice % len(found)]
    parent[key] = junk
    try:
        result = exact(loaded(tmp_path_factory.mktemp("damaged"), model), "ever")
        # The junk may have become the property itself, as a plain expression.
        assert 0 <= result.value <= 1 or (result.states, result.value) == (0, junk)
    except InputError as error:
        assert str(error)
