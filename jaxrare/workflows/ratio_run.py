"""Running the parts of a ratio, each on its own paths, and joining their intervals."""

import math
from dataclasses import replace

import numpy as np

from jaxrare.models.totals import ENDLESS
from jaxrare.numerics.logs import ZERO, exp, log
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError
from jaxrare.trust.run import Request, Run, unfinished
from jaxrare.trust.verdict import Knowledge, worst
from jaxrare.workflows.carrying_out import carry_out
from jaxrare.workflows.cycle_plans import MEAN_TIME, RARE_SHARE, Ratio
from jaxrare.workflows.plans import Plan

# The ordinary parts' shares of the relative error and of the time.
_ORDINARY_ERROR, _ORDINARY_TIME = 0.25, 0.2
_FIRST_PART, _ROUNDING = 10, 1e-14


def run_ratio(ratio: Ratio, request: Request) -> Run:
    if request.choice.kind not in ("auto", "student", "normal") or request.choice.weight_bound is not None:
        raise InputError("A long-run measure is a ratio, whose interval can be 'student' or 'normal'.")
    ordinary = {
        "a cycle": ratio.cycle,
        "the way to the first cycle": ratio.lead,
        "reaching the first cycle": ratio.arriving,
    }
    goal, runs = request.rule.rel_error, dict[str, Run]()

    def run(plan: Plan, rel_error: float | None, time: float) -> Run:
        words, rule = fold_in(request.words, _FIRST_PART + len(runs)), replace(request.rule, rel_error=rel_error)
        with request.clock.part(time) as clock:
            return carry_out(plan, replace(request, rule=rule, words=words, clock=clock), quiet=True)

    for name, plan in ordinary.items():
        if plan is not None:
            runs[name] = run(plan, goal and _ORDINARY_ERROR * goal, _ORDINARY_TIME)
    # A little under what is left of the goal, since the interval of a ratio is wider than its parts suggest.
    left = goal and goal * math.sqrt(1 - len(runs) * _ORDINARY_ERROR**2) / (1 + goal)
    rare = run(ratio.rare, left, 1)
    if ratio.form == MEAN_TIME and rare.known.log_value == ZERO:
        raise InputError(ENDLESS)
    return _joined(ratio, rare, runs, request)


def _value(form: str, rare: float, cycle: float, lead: float = ZERO, arriving: float = 0.0) -> float:
    """In logs."""
    if form != MEAN_TIME:
        return -float(np.logaddexp(0, cycle - rare if form == RARE_SHARE else rare - cycle))
    return lead if ZERO in (cycle, arriving) else float(np.logaddexp(lead, arriving + cycle - rare))


def _joined(ratio: Ratio, rare: Run, others: dict[str, Run], request: Request) -> Run:
    parts = [rare, *others.values()]
    means = [part.sample.log_mean for part in parts]
    value, moves, errors = _value(ratio.form, *means), [], []
    # Each part's interval moves the value down and up; as the parts are independent, those moves add in squares.
    for index, part in enumerate(parts):
        ends = sorted(_value(ratio.form, *[*means[:index], end, *means[index + 1 :]]) for end in part.log_ends)
        moves.append([abs(exp(end - value) - 1) if math.isfinite(value) else math.inf for end in ends])
        errors.append(part.sample.rel_error * sum(moves[-1]) / 2 / part.width if 0 < part.width < math.inf else 0.0)
    below, above = (math.hypot(*side) for side in zip(*moves, strict=True))
    below, above = max(below, _ROUNDING), max(above, _ROUNDING)
    if math.isfinite(value):
        log_ends, width = (value + float(log(max(1 - below, 0))), value + math.log1p(above)), (below + above) / 2
    else:
        bound = _value(ratio.form, rare.log_ends[1], parts[1].log_ends[0], *means[2:])
        log_ends, width = (bound, math.inf) if ratio.form == MEAN_TIME else (ZERO, min(bound, 0)), rare.width
    exact = [part.known.log_value for part in parts]
    warnings = [
        *rare.warnings,
        *(f"In sampling {name}: {text}" for name, run in others.items() for text in run.warnings),
    ]
    return replace(
        rare,
        known=Knowledge(None if None in exact else _value(ratio.form, *exact)),  # type: ignore[arg-type]
        sample=replace(rare.sample, log_mean=value, rel_error=math.hypot(*errors) if rare.sample.hits else math.nan),
        log_ends=log_ends,
        width=width,
        verdict=worst([part.verdict for part in parts]),
        warnings=warnings + unfinished(request.rule, width, rare.stopped_by),
        reason=f"Cycles start and end in the state {ratio.home}. {rare.reason or ''}".strip(),
        seconds={name: sum(part.seconds[name] for part in parts) for name in rare.seconds},
        replay=None,
    )
