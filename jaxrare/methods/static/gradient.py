"""Learning a static model's twists by gradient steps."""

from dataclasses import dataclass

import numpy as np

from jaxrare.engine.runner import Settings
from jaxrare.learning.gradient import LOSSES, refusals
from jaxrare.learning.lockstep import Call, Learning, until
from jaxrare.learning.parametric import twist_descent
from jaxrare.methods.optimisers import GradientPlanner
from jaxrare.methods.paths.plan import Lesson
from jaxrare.methods.plan import Plan
from jaxrare.methods.static.cross_entropy import MOST_ITERATIONS, StaticCrossEntropy
from jaxrare.methods.static.twists import StaticJob, twist_plan
from jaxrare.models.static import form_of
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.static_sampler import static_sampler
from jaxrare.runtime.options import between, one_of, option, whole
from jaxrare.runtime.peers import passed
from jaxrare.trust.samples import sample_of


@dataclass(frozen=True)
class Gradient(GradientPlanner[StaticJob]):
    """Cross-entropy until a twentieth of the paths hit, and then an optimiser's steps on a loss."""

    name = "gradient"
    takes_proposal = True
    iterations: int = option(100, whole(1, 10**6))
    paths: int | None = option(None, whole(2))
    loss: str = option("moment", one_of("loss", LOSSES))
    rate: float = option(0.1, between())

    def plan(self, job: StaticJob) -> Plan:
        paths = self.paths or max(1000, min(100 * form_of(job.model).size, 10**5))
        approach = StaticCrossEntropy(paths=paths).learner(job.model)
        optimiser = self.optimiser_for(self.rate, self.iterations)

        def lessons(twists: np.ndarray, words: np.ndarray, settings: Settings, deadline: float) -> Learning[Lesson]:
            # A gradient needs hits.
            last = yield from until(
                approach(twists, words, settings, deadline), lambda each: each.sample.hits >= paths / 20
            )
            if last is not None and not passed(deadline):
                arguments = static_sampler(job.model, last.entries), fold_in(words, MOST_ITERATIONS)
                static = {"paths": paths, "steps": self.iterations, "loss": self.loss, "optimiser": optimiser}
                twists, info = yield Call(twist_descent, arguments, static)
                yield Lesson(twists, sample_of(info, info.moments), refusals(int(info.refused)))

        return twist_plan(self.name, job, lessons)
