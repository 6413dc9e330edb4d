"""Splitting for a static model."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.learning.splitting import Repetition
from jaxrare.learning.subset import Climb, climb
from jaxrare.methods.levels.design import Design, particles_for
from jaxrare.methods.levels.plan import SplittingPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Offer, Planner
from jaxrare.methods.static.lacking import Found
from jaxrare.methods.static.regions import Regions
from jaxrare.methods.static.twists import StaticJob
from jaxrare.models.family import given_log_value
from jaxrare.models.static import form_of
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.static_sampler import StaticSampler, static_sampler
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import digest, gather
from jaxrare.trust.checks import Search, Unseen
from jaxrare.trust.estimator import Traits
from jaxrare.trust.keys import LEVELS
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import Knowledge

_PARTICLES = 1000


@dataclass(frozen=True)
class SubsetSimulation(Planner[StaticJob]):
    """Particles climb the function's levels to the threshold."""

    name = "splitting"

    def plan(self, job: StaticJob) -> Plan:
        if (form := form_of(job.model)).level is None:
            raise InputError("Splitting needs a threshold to climb to. Give the model one, above or below.")
        regions = Regions(job.model, job.words)
        return _StaticSplitting(
            method=self.name,
            traits=Traits(better=regions.remedy),
            known=Knowledge(given_log_value(job.model) if job.max_states else None),
            sampler=static_sampler(job.model, np.zeros(form.size)),
            regions=regions,
        )

    def offer(self, job: StaticJob) -> Offer | None:
        return None if form_of(job.model).level is None else Offer(2, self.plan(job))


@dataclass(frozen=True)
class _Repeat:
    sampler: StaticSampler
    particles: int
    pilot: Climb

    def __call__(self, words: np.ndarray, device: Device) -> Repetition:
        found = climb(self.sampler, np.random.default_rng(words), 1, self.particles, self.pilot.schedule)
        return Repetition(float(found.log_estimates[0]), found.evaluations, 0)


@dataclass(frozen=True, kw_only=True)
class _StaticSplitting(SplittingPlan):
    sampler: StaticSampler
    regions: Regions
    step_cost = 20

    def design(self, words: np.ndarray, request: Request) -> Design:
        gather(digest(jax.tree.leaves(self.sampler)), [])
        random, size = np.random.default_rng(fold_in(words, LEVELS)), particles_for(_PARTICLES, request.rule)
        pilot = climb(self.sampler, random, 1, 2 * _PARTICLES, deadline=request.clock.share(0.4))
        repeat = _Repeat(self.sampler, size, pilot) if pilot.log_estimates[0] > ZERO else None
        return Design(repeat, size, len(pilot.schedule))

    def searches(self, design: Design, words: np.ndarray, request: Request) -> list[Search]:
        assert isinstance(design.repeat, _Repeat)
        particles = design.repeat.pilot.statistics

        def compare(found: Found, index: int, run: Sample, width: float) -> Unseen:
            return found.beyond_particles(particles, run, width, np.random.default_rng(words), request.clock.deadline)

        return [self.regions.search(compare, request)]
