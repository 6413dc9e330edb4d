"""The kernels as a GPU would get them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EXAMPLES

import jaxrare
from jaxrare.api.choosing import job_for, planner_for
from jaxrare.api.sensitivities import parametric_of
from jaxrare.families.markov.gradients.sampled import ChainScores
from jaxrare.families.markov.gradients.scores import Scorable
from jaxrare.families.markov.learning import splitting
from jaxrare.families.markov.learning.least_squares import Variant, first_fit, least_squares_step
from jaxrare.families.markov.learning.multipliers import multiplier_step
from jaxrare.families.markov.learning.splitting import FixedEffort, Levels
from jaxrare.families.markov.methods.projection import Projection
from jaxrare.families.markov.projection import windows
from jaxrare.families.markov.projection.exploring import Exploration
from jaxrare.families.markov.projection.guide import blank_guide
from jaxrare.families.markov.projection.starts import LongRunLaw, first_paths
from jaxrare.families.markov.projection.windows import Windows
from jaxrare.families.markov.questions.functional import functional_of
from jaxrare.families.markov.readers.questions import query_of
from jaxrare.families.markov.samplers.following import rule_following
from jaxrare.families.processes.noise.aims import first_aims
from jaxrare.families.processes.noise.side_laws import side_laws
from jaxrare.families.processes.population import Splitting
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.mixture import mixture_sampler, twisted
from jaxrare.families.static.twisting import TwistState, twist_descent, twist_step
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import usable_bytes
from jaxrare.laws import Normal
from jaxrare.methods.planner import Job
from jaxrare.paths.collectors import Profile, SlopedProfile
from jaxrare.paths.kernel import run_range, shape_for
from jaxrare.paths.runner import member
from jaxrare.runtime.budget import NO_LIMIT
from jaxrare.smc import particles
from jaxrare.trust.verdict import ExactReference
from jaxrare.updates.gradient import decaying_adam, descend, gradient_init

pytestmark = pytest.mark.usefixtures("as_on_a_gpu")
WORDS = np.zeros(2, np.uint32)
MISSION = EXAMPLES / "mission-2d.sm", 'P=? [ F<=1 "down" ]'


def plan_of(source, question, method, **const):
    job = job_for(jaxrare.load(source, const=const), question, None, 0 if question else 10**4, NO_LIMIT, WORDS)
    return planner_for(job, method, None).plan(job)


def assert_lowers(function, *arguments):
    with jax.enable_x64():
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text and "callback" not in text and "xla_cpu_small_call" not in text


def assert_population_lowers(model, size, task):
    def side_by_side(model, task, seeds):
        return jax.vmap(lambda seed: particles.advance(model, particles.start(model, size, seed, task), 9, 1))(seeds)

    assert_lowers(side_by_side, model, task, np.zeros(2, np.uint64))


def sampling(sampler, collector=Profile()):  # noqa: B008
    return run_range(sampler, collector, WORDS, 0, 10**6, 1000, shape_for("gpu", None))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("exponential-sum", "crude"),
        ("gaussian-walk", "twist"),
        ("gaussian-walk", "state-dependent"),
        ("gamblers-ruin", "twist"),
        ("two-targets", "mixture"),
        ("mg1-delay", "auto"),
        ("dodecahedron", "crude"),
        ("dodecahedron", "disjoint-paths"),
        ("dodecahedron", "zva"),
    ],
)
def test_every_family_lowers_for_cuda(model, method):
    plan = plan_of(model, None, method)
    assert_lowers(sampling, member(plan.samplers(plan.entries[None], None), 0))


def test_a_process_lowers_for_cuda():
    def step(x, noise):
        return x + noise[0] + jnp.where(noise[1] > 3, 5, 0)

    plan = plan_of(jaxrare.Process(step, 0.0, Normal(size=2), score=jnp.abs, above=30, steps=9), None, "ce")
    assert_lowers(sampling, member(plan.samplers(plan.entries[None], None), 0))
    search = plan.process
    search.guide, search._max_steps = plan.blank, 100
    with jax.enable_x64():
        aims = first_aims(search.dynamics, Clock())
    assert aims is not None
    splitting = Splitting(search.dynamics, plan.blank, aims, side_laws([], 2, 9), aims_by_state=True)
    assert_population_lowers(splitting, 64, search._task([0], 0.5, 1e9))


def test_a_mixture_lowers_for_cuda():
    model = jaxrare.load("exponential-sum", const={"n": 2})
    assert_lowers(sampling, mixture_sampler(model, twisted(Inputs(model.inputs), np.eye(2) / 2)))


@pytest.mark.slow
def test_the_learners_splitting_and_sensitivities_lower_for_cuda():
    split, value = (plan_of(*MISSION, method, eps=0.1) for method in ("splitting", "value"))
    static, optimiser = plan_of("exponential", None, "ce"), decaying_adam(0.1, 10)
    plain, steps = static.build(static.entries), {"paths": 100}
    scoring = ChainScores(parametric_of(*MISSION, None, {"eps": 0.1})).scoring(split.sampler, None)
    logs, learning = (
        np.zeros(split.sampler.inner.transitions),
        {"build": value.build, "optimiser": optimiser, "loss": "ce"},
    )

    levels = Levels(*np.zeros((3, 9)), np.zeros(9, int))
    assert_population_lowers(
        FixedEffort(split.sampler, split.importance, 99, 4096), 1024, splitting.Task(levels, True, 1.0)
    )
    assert_lowers(lambda each: sampling(each, SlopedProfile()), Scorable(scoring))
    assert_lowers(lambda x: multiplier_step(x, 0.0, split.sampler, split.importance, WORDS, 0.1, 99, **steps), logs)
    assert_lowers(lambda x: descend(gradient_init(x, optimiser), WORDS, 2.0, 99, **learning, **steps), value.entries)
    assert_lowers(lambda x: twist_step(TwistState(x, 0.0), WORDS, 0.1, shared=False, variance=True, **steps), plain)
    assert_lowers(lambda x: twist_descent(x, WORDS, steps=10, loss="moment", optimiser=optimiser, **steps), plain)


@pytest.mark.slow
def test_the_kernels_on_arrays_lower_for_cuda():
    fleet = EXAMPLES / "fleet.sm", 'P=? [ F<=10 "down" ]'
    assert_lowers(sampling, plan_of(*fleet, "bfb", eps=0.1).sampler)
    tilted, guided = (plan_of(*MISSION, method, eps=0.1) for method in ("least-squares", "projection"))
    sampler = tilted.build(tilted.entries)
    assert_lowers(sampling, sampler)
    fit = first_fit(sampler.coefficients[0])
    assert_lowers(lambda each: least_squares_step(fit, each, 0, WORDS, 99, Variant(), paths=64, block=64), sampler)
    first = first_paths(guided.ahead, None, np.array([64]), None)
    first = first._replace(disjunct=first.disjunct.astype(np.int32))
    assert_population_lowers(Exploration(replace(blank_guide(guided.ahead, 1.0, False), explores=True), 64), 64, first)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [MISSION[0], EXAMPLES / "fleet.sm"], ids=["narrow", "wide"])
def test_following_a_functional_lowers_for_cuda(model):
    model = jaxrare.load(model, const={"eps": 0.1})
    functional = functional_of(query_of(model, 'P=? [ F[1,2] "down" ]').single)
    assert_lowers(sampling, rule_following(model, functional))
    guided = Projection().on_functional(Job(model, functional, None, 0, NO_LIMIT, WORDS), ExactReference())
    guide = replace(blank_guide(guided.ahead, 2.0, False), afterward=guided.afterward, schedule=functional.schedule)
    law = LongRunLaw(guided.ahead.rules.start[:, None], 1.0)
    assert_population_lowers(Windows(guide, law, 96), 96, windows.Task(np.array([64]), 9, 99.0, False))


def test_a_chunk_fits_the_memory_of_the_device():
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 2**30}

    assert shape_for("gpu", None, room=usable_bytes(Card())).chunk_size == 2**20 < shape_for("gpu", None).chunk_size
    assert shape_for("gpu", 10**9) == (2**26, 2**20, 1) and shape_for("gpu", 10**9, room=2**31) == (2**23, 2**17, 1)
    assert shape_for("gpu", None, chunk_size=2**21, room=usable_bytes(Card())).chunk_size == 2**21
