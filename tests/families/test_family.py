"""A new family needs its folder, and its name in one list."""

import sys
import textwrap

import pytest
from support import near

import jaxrare
from jaxrare import families
from jaxrare.families import table

FILES = {
    "__init__.py": """
        from jaxrare.families.table import AUTO, Methods

        METHODS = (Methods("a coin", {AUTO: "auto:Auto", "toss": "coins.methods:Toss"}, best="toss"),)
    """,
    "model.py": """
        from jaxrare.families.family import Model

        class Coin(Model):
            _family = "coins"

            def __init__(self, chance=0.25):
                self.chance = chance
    """,
    "family.py": """
        import math
        from jaxrare.families.family import Family

        class Coins(Family):
            def solve(self, model, question, max_states, budget):
                return math.log(model.chance), 0

        FAMILY = Coins()
    """,
    "methods.py": """
        from dataclasses import dataclass
        from typing import NamedTuple

        import jax.numpy as jnp
        from jaxrare.engine import HIT, MISS, Step
        from jaxrare.methods.planner import Planner
        from jaxrare.methods.sampler_plans import FixedPlan
        from jaxrare.trust.stopping import Traits

        class Tossing(NamedTuple):
            chance: float

            def start(self):
                return jnp.int32(0)

            def step(self, state, stream):
                return Step(state, jnp.float64(0), jnp.where(stream.uniform() < self.chance, HIT, MISS))

        @dataclass(frozen=True)
        class Toss(Planner):
            name = "toss"

            def plan(self, job):
                return FixedPlan(method=self.name, sampler=Tossing(job.model.chance), traits=Traits(counts_hits=True))
    """,
}


@pytest.fixture
def coin(tmp_path, monkeypatch):
    (tmp_path / "coins").mkdir()
    for name, text in FILES.items():
        (tmp_path / "coins" / name).write_text(textwrap.dedent(text))
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(tmp_path)])
    monkeypatch.setattr(table, "FAMILIES", (*table.FAMILIES, "coins"))
    from jaxrare.families.coins.model import Coin

    yield Coin
    for name in [name for name in sys.modules if name.startswith("jaxrare.families.coins")]:
        del sys.modules[name]


def test_every_entry_point_takes_a_new_family(coin):
    result = jaxrare.estimate(coin, const={"chance": 0.1}, paths=50_000, key=0)
    assert result.method == "toss" and result.verdict == "ok" and near(result, 0.1) and not near(result, 0.11)
    assert jaxrare.exact(coin()).value == 0.25 and "toss" in table.method_names()
    found = jaxrare.study(coin, sweep={"chance": [0.5, 0.2]}, replications=2, key=0)
    assert len(set(found.manifest["fingerprints"])) == 2
    with pytest.raises(jaxrare.InputError, match="method for a coin"):
        jaxrare.estimate(coin, method="ce", key=0)
