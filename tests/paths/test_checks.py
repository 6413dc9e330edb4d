"""Errors for a user's sampler, collector or learner name the leaf at fault."""

from dataclasses import dataclass, field
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrare
from jaxrare import InputError
from jaxrare.engine import HIT, Moments, Step, simulate
from jaxrare.learning import ce_init, ce_step, gradient_init, gradient_step

START = {"level": np.int32(0), "load": np.zeros(2)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stepping:
    after: object = field(metadata={"static": True})
    rate: object = 0.0

    def start(self):
        return START

    def step(self, state, stream):
        return self.after(state)


@dataclass(frozen=True)
class Collecting:
    collect: object
    merge: object


SOUND = Stepping(lambda state: Step(state, 0.0, HIT))


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda s: Step(s | {"level": s["level"] + 0.5}, 0.0, HIT), r"state\['level'\] from int32\[\] into float"),
        (lambda s: Step(s | {"load": jnp.zeros(3)}, 0.0, HIT), r"state\['load'\] from float64\[2\] into float64\[3\]"),
        (
            lambda s: Step({"level": s["level"], "lode": s["load"]}, 0.0, HIT),
            r"adds state\['lode'\] and lacks state\['load'\]",
        ),
        (lambda s: Step(s | {"level": "high"}, 0.0, HIT), r"state\['level'\] must be an array"),
        (lambda s: Step(s, s["load"], HIT), r"log_ratio must be one real number for one path, not float64\[2\]"),
        (lambda s: Step(s, 0.0, None), "status must be one real number"),
        (lambda s: (s, 0.0, HIT), "must return a jaxrare.engine.Step"),
    ],
)
def test_a_faulty_step_is_named_wherever_it_is_used(after, message):
    with pytest.raises(InputError, match=message):
        jaxrare.estimate(Stepping(after), key=0)
    with pytest.raises(InputError, match=message):
        simulate(Stepping(after), Moments(), key=0, paths=1)
    with jax.enable_x64(), pytest.raises(InputError, match=message):
        state = gradient_init(0.0, optimiser := optax.sgd(1))
        gradient_step(state, 0, build=lambda rate: Stepping(after, rate), optimiser=optimiser, paths=2)


def test_a_sampler_must_be_a_pytree_of_numbers():
    with pytest.raises(InputError, match=r"sampler\.rate must be an array or a number, not a str"):
        jaxrare.estimate(Stepping(SOUND.after, "fast"), key=0)


def test_what_jax_promotes_is_accepted():
    class Promoted(NamedTuple):
        def start(self):
            return 0, jnp.zeros(2)

        def step(self, state, stream):
            return Step((state[0] + 0.5, jnp.int32(1)), jnp.float32(0), state[0] > 0)

    assert simulate(Promoted(), Moments(), key=0, paths=10).steps == 20


@pytest.mark.parametrize(
    ("collector", "message"),
    [
        (Collecting(lambda p: {"n": p.steps.sum()}, lambda a, b: {"n": a["n"] / 2}), r"summary\['n'\] from int64"),
        (
            Collecting(lambda p: [p.steps[:1]], lambda a, b: [jnp.append(a[0], b[0])]),
            r"summary\[0\] from int32\[1\] into int32\[2\]",
        ),
        (Collecting(lambda p: {"n": "many"}, None), "collect.* and merge"),
        (Collecting(lambda p: {"n": "many"}, max), r"summary\['n'\] must be an array"),
        (type("Open", (), {"collect": id, "merge": max, "__hash__": None})(), "must be hashable"),
    ],
)
def test_a_faulty_collector_is_named(collector, message):
    with pytest.raises(InputError, match=message):
        simulate(SOUND, collector, key=0, paths=1)


def test_a_faulty_learner_is_named():
    state = ce_init(jaxrare.mm1b(4))
    widening = optax.stateless(lambda updates, _: {"rate": jnp.zeros(2)})
    with jax.enable_x64():
        with pytest.raises(
            InputError, match=r"state\.probabilities must be floats of the shape \[6\], not float64\[2, 6\]"
        ):
            ce_step(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state), 0, paths=10)
        with pytest.raises(InputError, match=r"parameters\['rate'\] must be an array"):
            gradient_init({"rate": "fast"}, widening)
        with pytest.raises(InputError, match=r"update turns parameters\['rate'\] from float64\[\] into float64\[2\]"):
            gradient_step(gradient_init({"rate": 1}, widening), 0, build=lambda _: SOUND, optimiser=widening, paths=2)


def test_new_numbers_trace_nothing_again():
    chex.clear_trace_counter()
    total = chex.assert_max_traces(lambda steps: steps.sum(), n=1)
    collector = Collecting(lambda paths: total(paths.steps), jnp.add)
    assert [simulate(Stepping(SOUND.after, rate), collector, key=0, paths=5).summary for rate in (1.0, 2.0)] == [5, 5]
    with pytest.raises(AssertionError, match="traced > 1 times"):
        simulate(SOUND, collector, key=0, paths=5, chunk_size=256)
