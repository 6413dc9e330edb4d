"""A candidate of `auto` that is planned only when its turn comes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.methods.plan import Candidate, Plan, Trial
from jaxrare.methods.run import Run
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.errors import LimitError
from jaxrare.trust.request import Request


@dataclass(frozen=True, kw_only=True)
class Deferred(Candidate):
    """`make` takes a deadline, and may raise LimitError. The method is tried `if_asked` holds of the request.

    One that is `sure` has shown by its planning that it will do well, and needs no pilot. `is_learner` is
    what its plan would say.
    """

    make: Callable[[float], Plan | None]
    if_asked: Callable[[Request], bool]
    sure: bool = False
    is_learner: bool = False

    @property
    def learns(self) -> bool:
        return self.is_learner

    def suits(self, request: Request) -> bool:
        return self.if_asked(request)

    def planned(self, request: Request) -> Plan | None:
        try:
            return self.make(request.clock.share(0.4))
        except LimitError:
            return None

    def _run(self, words: np.ndarray, request: Request) -> Run:
        plan = self.make(request.clock.share(0.4))
        assert plan is not None
        return plan.run(words, request)

    def pilot(self, words: np.ndarray, request: Request, last: bool) -> Trial | None:
        if (plan := self.planned(request)) is None:
            return None
        if self.sure or plan.certain is not None or not isinstance(plan, Candidate):
            return Trial(self.method, None, 0.0, partial(plan.run, words, request))
        return plan.pilot(words, request, last)

    def in_phases(self, inside: Inside) -> "Deferred":
        def make(deadline: float) -> Plan | None:
            plan = self.make(deadline)
            return None if plan is None else plan.in_phases(inside)

        return replace(self, make=make)
