"""Running the parts of a ratio, each on its own draws, and joining their intervals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from types import ModuleType
from typing import Any

import numpy as np

from jaxrare.families.markov.questions.totals import EndlessError
from jaxrare.methods.plan import Details, Plan, Run
from jaxrare.numerics.logs import ZERO, exp, log
from jaxrare.numerics.seeds import FIRST_PART
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError
from jaxrare.trust.checks import Checks, joined
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import ExactReference, worst

# The ordinary parts' shares of the relative error and of the time.
_ORDINARY_ERROR, _ORDINARY_TIME = 0.25, 0.2
_ROUNDING = 1e-14


class Form(Enum):
    """A mean time is a cycle's over the rare chance. A share is one of a cycle's two times over their sum. A
    reward is a cycle's over its time.

    From a recurrent set, the rare part is the share itself, or its complement, or the reward itself.
    """

    MEAN_TIME = auto()
    RARE_SHARE = auto()
    USUAL_SHARE = auto()
    REWARD = auto()
    ITSELF = auto()
    COMPLEMENT = auto()
    REWARD_ITSELF = auto()


def log_ratio_of(xp: ModuleType, form: Form, rare: Any, cycle: Any = 0.0, lead: Any = ZERO, arriving: Any = 0.0) -> Any:
    """From the logs of the parts."""
    if form in (Form.REWARD, Form.REWARD_ITSELF):
        return rare - cycle
    if form in (Form.ITSELF, Form.COMPLEMENT):
        return xp.minimum(rare, 0) if form is Form.ITSELF else xp.log(-xp.expm1(xp.minimum(rare, 0)))
    if form is not Form.MEAN_TIME:
        return -xp.logaddexp(0, cycle - rare if form is Form.RARE_SHARE else rare - cycle)
    return xp.where((cycle == ZERO) | (arriving == ZERO), lead, xp.logaddexp(lead, arriving + cycle - rare))


class RatioDetails(Details):
    """The first of the `runs` is the rare part's."""

    def __init__(self, form: Form, runs: list[Run]) -> None:
        super().__init__(source=runs[0].details.source)
        self.form, self.runs = form, runs


@dataclass(frozen=True, kw_only=True)
class Ratio(Plan):
    """The `ordinary` parts go by the words that name them in a warning. The first is the cycle's.

    A start other than the regeneration state adds two: the sum until the first cycle, and the chance of one.
    `cycles` says where they start.
    """

    form: Form
    cycles: str
    rare: Plan
    ordinary: Mapping[str, Plan]
    may_have_proposal = False

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        if not request.choice.is_normal or request.choice.weight_bound is not None:
            raise InputError("A long-run measure is a ratio, whose interval can be 'student' or 'normal'.")
        goal, others = request.rule.rel_error, dict[str, Run]()

        def whole(rare: Outcome) -> Outcome:
            return self._joined(rare, {name: part.outcome for name, part in others.items()})

        def report(rare: Outcome) -> None:
            if request.on_outcome:
                request.on_outcome(whole(rare))

        def run(plan: Plan, rel_error: float | None, time: float) -> Run:
            rule = replace(request.rule, rel_error=rel_error, time_share=time)
            part = replace(request, rule=rule, on_outcome=report if plan is self.rare else None)
            return plan.run(fold_in(key_data, FIRST_PART + len(others)), part)

        for name, plan in self.ordinary.items():
            others[name] = run(plan, goal and _ORDINARY_ERROR * goal, _ORDINARY_TIME)
        # A little under what is left of the goal, since the interval of a ratio is wider than its parts suggest.
        rare = run(self.rare, goal and goal * math.sqrt(1 - len(others) * _ORDINARY_ERROR**2) / (1 + goal), 1)
        if self.form is Form.MEAN_TIME and rare.outcome.known.log_value == ZERO:
            raise EndlessError
        reason = f"{self.cycles} {rare.reason or ''}".strip()
        details = RatioDetails(self.form, [rare, *others.values()])
        return replace(rare, reason=reason, outcome=whole(rare.outcome), details=details)

    def _log_value(self, *parts: float) -> float:
        with np.errstate(all="ignore"):
            return float(log_ratio_of(np, self.form, *parts))

    def _joined(self, rare: Outcome, others: Mapping[str, Outcome]) -> Outcome:
        parts = [rare, *others.values()]
        means = [part.sample.log_mean for part in parts]
        value, moves, errors = self._log_value(*means), [], []
        # Each part's interval moves the value down and up; as the parts are independent, those moves add in squares.
        for index, part in enumerate(parts):
            ends = sorted(self._log_value(*[*means[:index], end, *means[index + 1 :]]) for end in part.log_ends)
            moves.append([abs(exp(end - value) - 1) if math.isfinite(value) else math.inf for end in ends])
            errors.append(part.sample.rel_error * sum(moves[-1]) / 2 / part.width if 0 < part.width < math.inf else 0.0)
        below, above = (max(math.hypot(*side), _ROUNDING) for side in zip(*moves, strict=True))
        if math.isfinite(value):
            log_ends, width = (value + float(log(max(1 - below, 0))), value + math.log1p(above)), (below + above) / 2
        else:
            bound = self._log_value(rare.log_ends[1], *(part.log_ends[0] for part in parts[1:2]), *means[2:])
            top = math.inf if self.form in (Form.REWARD, Form.REWARD_ITSELF) else 0
            log_ends = (bound, math.inf) if self.form is Form.MEAN_TIME else (ZERO, min(bound, top))
            width = rare.width
        exact = [part.known.log_value for part in parts if part.known.log_value is not None]
        warnings = [f"In sampling {name}: {text}" for name, part in others.items() for text in part.warnings]
        return replace(
            rare,
            known=ExactReference(self._log_value(*exact) if len(exact) == len(parts) else None, lost=rare.known.lost),
            sample=replace(
                rare.sample, log_mean=value, rel_error=math.hypot(*errors) if rare.sample.hits else math.nan
            ),
            log_ends=log_ends,
            width=width,
            verdict=worst([part.verdict for part in parts]),
            warnings=rare.warnings + warnings,
            checks=_joined_checks(parts),
            coverage=joined(each for part in parts for each in part.coverage),
            seconds={name: sum(part.seconds[name] for part in parts) for name in rare.seconds},
        )


def _joined_checks(parts: list[Outcome]) -> Checks:
    """A check counts as run only if no part went without it."""
    not_run = {name: reason for part in parts for name, reason in part.checks.not_run.items()}
    ran = dict.fromkeys(name for part in parts for name in part.checks.ran if name not in not_run)
    return Checks(list(ran), not_run)
