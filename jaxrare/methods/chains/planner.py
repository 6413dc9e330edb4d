"""What the methods for Markov chains share: a table of the states where that is cheap, and the rules where not."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from jaxrare.methods.chains.tables import solved_if_cheap, table_plan
from jaxrare.methods.chains.unlisted import rule_plan
from jaxrare.methods.paths.learned_rules import TILTS, VALUE_FUNCTION
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem, layers_of
from jaxrare.models.questions.course import Course
from jaxrare.models.rules.listing import ENUMERATION_WORK, listed, listing_work, refuse_if_plainly_too_large
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.binding import Sampling, as_proposal, bind
from jaxrare.proposals.parameters import kind_of
from jaxrare.proposals.proposal import Proposal
from jaxrare.proposals.schemes import UNIFORM
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.options import Options
from jaxrare.runtime.progress import announce
from jaxrare.trust.verdict import Knowledge

ChainJob = Job[Chain | Rules, Reach | Total]
CourseJob = Job[Chain | Rules, Course]


@dataclass(frozen=True)
class ChainPlanner(Planner[ChainJob]):
    # A method that works from the rules even where they could be listed does not `list_states`.
    needs_table: ClassVar[bool] = False
    lists_states: ClassVar[bool] = True
    # Whether a sum until some states is a ratio over cycles, and whether the parts that are not rare are then solved.
    sums_by_cycles: ClassVar[bool] = True
    solves_cycles: ClassVar[bool] = False
    # Whether it can estimate a long-run share where no single state recurs.
    takes_recurrent_set: ClassVar[bool] = False

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        if proposal is not None and not self.takes_proposal:
            refuse_proposal(self.name, proposal)
        return super().configured(options, proposal)

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        """The proposal to sample, or to start from."""
        return UNIFORM if job.proposal is None else as_proposal(job.proposal)

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        """`entries` are those of the `sampling`."""
        return table_plan(self.name, problem, entries, solved_if_cheap(job, problem))

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        """`obstacle` says why there is no table."""
        sampling = self.sampling(job)
        assert not isinstance(sampling, Proposal | Chain)
        return rule_plan(self.name, job.model, job.question, sampling)

    def on_course(self, job: CourseJob, known: Knowledge) -> Plan:
        raise InputError(
            f"The method {self.name!r} cannot take a time interval that starts after 0, or a reward at or up to a "
            "time. Use 'auto', 'crude', 'projection' or 'ensemble'."
        )

    def takes_share(self, model: Chain | Rules) -> bool:
        """Whether it can estimate a long-run share."""
        return True

    def plan(self, job: ChainJob) -> Plan:
        sampling = self.sampling(job)
        return self.plan_with(job, sampling, self.listed_if_cheap(job, event_of(job.question), sampling))

    def plan_with(self, job: ChainJob, sampling: Sampling, found: Chain | str) -> Plan:
        if isinstance(found, Chain):
            try:
                return self.on_table(job, *bind(found, job.question, sampling))
            except LimitError as error:
                if isinstance(job.model, Chain) or self._needs_table(sampling):
                    raise
                found = str(error)
        assert isinstance(job.model, Rules)
        return self.on_rules(job.about(job.model, job.question), found)

    def listed_if_cheap(self, job: Job[Chain | Rules, object], reach: Reach | None, sampling: Sampling) -> Chain | str:
        """The model's states, or why they are not listed. That is an error if the method needs them."""
        found = self.try_listing(job, reach, sampling)
        if isinstance(found, str) and self._needs_table(sampling):
            raise LimitError(
                f"{found} The method {self.name!r} needs a table of the states; 'bfb', 'sfb' and 'ensemble' do not."
            )
        return found

    def try_listing(self, job: Job[Chain | Rules, object], reach: Reach | None, sampling: Sampling) -> Chain | str:
        if isinstance(job.model, Chain):
            return job.model
        if job.is_unsolved and job.unsolved and job.unsolved.listing is not None:
            return job.unsolved.listing
        work = ENUMERATION_WORK if self._needs_table(sampling) else listing_work(job.model)
        try:
            announce("listing the states")
            refuse_if_plainly_too_large(job.model, reach, job.max_states, work)
            chain = listed(job.model, reach, job.max_states, job.budget(work))
            layers = 1 if reach is None else layers_of(reach)
            Budget(work).spend(500 * (layers - 1) * chain.matrix.nnz, "A table for every step")
        except LimitError as error:
            return str(error)
        return chain

    def _needs_table(self, sampling: Sampling) -> bool:
        return self.needs_table or isinstance(sampling, Proposal | Chain)


def refuse_proposal(method: str, proposal: object) -> NoReturn:
    kind = kind_of(proposal)
    which, learner = "this" if kind else "a", {VALUE_FUNCTION: "value", TILTS: "least-squares"}.get(kind or "", "ce")
    raise InputError(
        f"The method {method!r} cannot use {which} proposal. Leave it out, or learn onward with {learner!r}."
    )
