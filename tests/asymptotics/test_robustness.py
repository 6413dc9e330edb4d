import json

import pytest
from support import CYCLE, EXAMPLES

from jaxrare import InputError, robustness
from jaxrare.asymptotics import evidence
from jaxrare.asymptotics.evidence import Reading

HIDDEN = EXAMPLES / "hidden-path.pm"
SWEEP = {"eps": [1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1]}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("max_states", [0, 100])
def test_balanced_biasing_is_supported(max_states):
    found = robustness(HIDDEN, CYCLE, sweep=SWEEP, method="bfb", key=0, max_states=max_states)
    expected = {name: "contradicted" if name.startswith("VR") else "supported" for name in found.evidence}
    assert found.evidence == expected and not found.warnings and "never proof" in found.to_dict()["caveat"]


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.slow
def test_simple_biasing_is_never_supported(max_states, tmp_path):
    found = robustness(HIDDEN, CYCLE, sweep=SWEEP, method="sfb", paths=20_000, blocks=20, key=0, max_states=max_states)
    assert found.evidence["BRE"] == "contradicted" and "supported" not in found.evidence.values()
    assert found.rise_then_drop in (1e-4, 1e-6) and json.dumps(found.to_dict(), allow_nan=False)
    assert len(found.plot(tmp_path)) == 1 + bool(max_states)
    if max_states:
        assert found.evidence["LE-2"] == "contradicted" and found.points[-1].coverage["at_95"] == 0


@pytest.mark.slow
def test_a_vanishing_error_and_a_sweep_too_short_to_tell():
    settings = {"const": {"b": 5}, "method": "swap", "key": 0}
    assert robustness("mm1b", sweep={"eps": [0.1, 0.01, 0.001]}, **settings).evidence["VRE"] == "supported"
    for values in ([0.1, 0.001], [0.1, 0.099, 0.098]):
        assert set(robustness("mm1b", sweep={"eps": values}, **settings).evidence.values()) == {"undecided"}
    with pytest.raises(InputError, match="exactly 0"):
        robustness("mm1b", sweep={"eps": [0]}, **settings)


def test_slow_growth_is_efficient_but_not_bounded():
    # The Gaussian walk under its fixed twist, at n = 25, 100 and 400.
    readings = [Reading(*each, 0.01, True) for each in ((15.1, 1.9), (53.2, 2.55), (203.9, 3.23))]
    assert evidence.bounded(readings).answer == "contradicted"
    assert evidence.subexponential(readings, 2).answer == "supported"
    assert evidence.bounded([reading._replace(error=0.2) for reading in readings]).answer == "undecided"
