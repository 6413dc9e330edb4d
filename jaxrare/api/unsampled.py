"""The result of `estimate` where nothing was sampled. The figures that describe a sample are undefined."""

import math
from dataclasses import replace

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.estimate_result import Estimate
from jaxrare.families.markov.expressions.expression import constant
from jaxrare.families.markov.questions.enclosures import INFINITY, ZERO, Enclosure, exactly, log10_of, wide_arithmetic
from jaxrare.families.markov.questions.measures import Query
from jaxrare.families.markov.solvers.answers import Solved, value_of
from jaxrare.runtime.peers import peers
from jaxrare.runtime.report import versions
from jaxrare.trust.checks import EXACT_VALUE, OK, SUSPECT, UNRELIABLE, Checks

SOLVED = "solved"
# Why a run stopped whose solver could only bound the value, to more than this share of it.
BOUNDED, _NARROW = "bounds", 1e-6
_DIAGNOSTICS = ("effective_sample_size", "largest_weight_share", "tail_index", "tail_index_error", "variance_error")


def ends_of(value: Enclosure) -> tuple[tuple[float, float], tuple[float, float], float]:
    """The interval, its decimal logs, and its half-width over the value."""
    low, high = float(value.low), float(value.high)
    with wide_arithmetic():
        # An upper end below the range of float64 rounds up, so that (0, 0) always means exactly 0.
        high = max(high, math.ulp(0)) if value.high > 0 else high
        relative = (value.high - value.low) / abs(value.middle) / 2
    width = 0.0 if value.low == value.high else float(relative) if relative.is_finite() else math.inf
    return (low, high), (log10_of(value.low), log10_of(value.high)), width


def verdict_on(query: Query, verdict: str) -> str:
    """No interval allows for another reading of the model."""
    return SUSPECT if query.is_ambiguous and verdict == OK else verdict


def solved_estimate(solved: Solved, query: Query, arguments: EstimateArguments, seconds: float) -> Estimate:
    (value, log10_value), (interval, log10_interval, width) = value_of(solved, query), ends_of(solved.value)
    is_certain, is_bounded = width == 0 and not solved.cut_off, solved.cut_off > _NARROW
    if is_certain:
        reason = f"The model's structure alone shows that the answer is exactly {value:g}."
    elif is_bounded:
        reason = "The solver has bounded the answer from both sides."
    else:
        reason = "The model is small enough to solve outright, so nothing was sampled."
    key_data, is_narrow = arguments.key_data, width < 1 or (query.holds is not None and query.threshold is None)
    return Estimate(
        estimate=value,
        log10_estimate=log10_value,
        interval=interval,
        log10_interval=log10_interval,
        confidence=float(arguments.confidence),
        interval_kind="solver",
        rel_error=width,
        rel_error_per_path=math.nan,
        relative_moments=dict.fromkeys((2, 3, 4), math.nan),
        paths=0,
        virtual_paths=None,
        rel_error_per_virtual_path=None,
        hits=0,
        truncated=0,
        steps=0,
        stopped_by="graph" if is_certain else BOUNDED if is_bounded else "solver",
        partial=False,
        verdict=verdict_on(query, OK if is_narrow else UNRELIABLE),
        warnings=solved.warnings,
        diagnostics=dict.fromkeys(_DIAGNOSTICS, math.nan) | {"unseen_share": None, "mean_likelihood_ratio": None},
        sensitivities=None,
        method=SOLVED,
        reason=reason,
        exact=None if is_bounded else {"value": value, "log10_value": log10_value, "rel_error_per_path": None},
        states_enumerated=solved.states,
        history=[],
        seed=arguments.seed,
        seconds={"compile": 0.0, "learn": seconds, "sample": 0.0, "probe": 0.0},
        device={"platform": "cpu", "kind": "cpu", "count": 1, "processes": peers().size},
        versions=versions(),
        _run=None,
        checks=Checks([EXACT_VALUE]),
        key=(int(key_data[0]), int(key_data[1])),
        holds=solved.holds,
        threshold=query.threshold,
        infinite=solved.value.middle.is_infinite(),
    )


def infinite_estimate(reason: str, query: Query, arguments: EstimateArguments) -> Estimate:
    """For a sum that a sampler has shown to be infinite."""
    return replace(
        solved_estimate(Solved(exactly(math.inf), math.inf, None, 0, 0.0, []), query, arguments, 0.0), reason=reason
    )


def unanswered(arguments: EstimateArguments) -> Estimate:
    """For a run that was cut off in a step that cannot be interrupted."""
    warning = (
        "The time ran out in a step that cannot be interrupted, such as compiling, so nothing is known of the answer. "
        "Raise --time-limit."
    )
    unknown = Solved(Enclosure(ZERO, ZERO, INFINITY), -math.inf, None, 0, 0.0, [warning])
    found = solved_estimate(unknown, Query(constant(0.0), {}), arguments, 0.0)
    return replace(
        found,
        method=str(arguments.method),
        reason=None,
        stopped_by="time_limit",
        interval_kind=None,
        checks=Checks(),
        exact=None,
    )
