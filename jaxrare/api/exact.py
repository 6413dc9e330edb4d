"""The exact probability, and the exact moments of a proposal."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxrare.api.fields import cause_fields, network_fields, truth_fields
from jaxrare.api.load import Constants, ModelSource, load, load_proposal
from jaxrare.families.family import family_of, holds_question
from jaxrare.families.fault_trees.solvers.causes import Causes
from jaxrare.families.fault_trees.structure import explanation
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import (
    NAMED,
    Sampling,
    as_proposal,
    bind,
    named_sampling,
    refuse_options,
    require_paths,
)
from jaxrare.families.markov.questions.measures import Query, Threshold
from jaxrare.families.markov.questions.totals import LongRun, Total, event_of
from jaxrare.families.markov.readers.questions import Question, any_question, query_of
from jaxrare.families.markov.solvers.answers import Solved, Solver, value_of
from jaxrare.families.markov.solvers.moments import (
    log_moment,
    log_probabilities,
    log_relative_error,
    log_total_moment,
    log_totals,
    lost_support,
    real_orders,
    total_relative_error,
)
from jaxrare.families.markov.solvers.values import why_zero
from jaxrare.numerics.logs import LN10, ZERO, exp
from jaxrare.report.text import fields_text, figure_text, number_text, power_of_ten, preformatted
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, unknown, whole_number
from jaxrare.runtime.options import Options
from jaxrare.runtime.report import Report

_NETWORK_WORK = 6e10


@dataclass(frozen=True)
class Moment:
    """E[Y^k] for the estimator Y of one path, and `relative` to the probability's k-th power."""

    value: float
    log10_value: float
    relative: float
    log10_relative: float
    diverges: bool


@dataclass(frozen=True)
class Exact(Report):
    """`log10_value` is right even where `value` underflows. The three fields after `warnings` need a proposal.

    If an endless model or a fault tree had to be cut off, the true value differs by at most the share
    `truncation_error`. `nodes` and `links` are a network's numbers of them. A property with a `threshold` keeps its
    probability as the value. `holds` says whether a property is true, and is None where that is undecided or not asked.
    `causes` are those of a fault tree's failure.
    """

    value: float
    log10_value: float
    states: int
    warnings: list[str] = field(default_factory=list)
    support_lost: bool | None = None
    rel_error_per_path: float | None = None
    moments: dict[float, Moment] = field(default_factory=dict)
    truncation_error: float = 0.0
    nodes: int | None = None
    links: int | None = None
    holds: bool | None = None
    threshold: Threshold | None = None
    infinite: bool = False
    causes: Causes | None = None

    def __str__(self) -> str:
        return exact_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return preformatted(str(self))


def exact(
    model: ModelSource,
    question: Question | Sequence[Hashable] = None,
    *,
    const: Constants = None,
    method: str | None = None,
    options: Options = None,
    proposal: object = None,
    moments: Sequence[float] | None = None,
    max_states: int = DEFAULT_MAX_STATES,
) -> Exact:
    """Solve for the probability, to a small relative error however rare it is.

    Args:
        model, const: as for `load`.
        question: a property's text, or an object such as a `Reach`; the model's own if None.
        method, options: a proposal to find the moments of: "crude", "uniform", "swap", "zero-variance", "sfb" or "bfb".
        proposal: in place of `method`, a `Proposal`, a `ValueFunction`, a matrix, a model or a file's path.
        moments: their real orders, each at least 1; (1, 2, 3, 4) if None.
        max_states: refuse a model with more states.
    """
    loaded, orders = load(model, const=const), _orders(method, proposal, moments)
    if holds_question(loaded):
        if method is not None or proposal is not None or options:
            raise InputError(
                "Exact moments are for Markov chains. `estimate` reports any exact variance that it knows."
            )
        max_states = whole_number("max_states", max_states, 0)
        family = family_of(loaded)
        closed, states = family.solve(*family.asked(loaded, question), max_states, Budget(_NETWORK_WORK))
        if closed is None:
            raise InputError("This model has no closed form. Use `estimate`.")
        return Exact(exp(closed), closed / LN10, states, family.warnings(loaded), **family.size(loaded))
    query, scheme = query_of(loaded, question), _scheme(loaded, method, options, load_proposal(proposal, loaded))
    solver = Solver(whole_number("max_states", max_states, 0))
    if scheme is None:
        found = exact_of(solver.answer(loaded, query), query)
        why = explanation(loaded, query, solver.max_states, Budget())
        return replace(found, causes=why.causes, warnings=[*found.warnings, *why.warnings])
    reach = any_question(loaded, query)
    if isinstance(reach, LongRun) or event_of(reach).time is not None:
        raise InputError("Exact moments are not available under a time bound or in the long run.")
    chain = listed(loaded, event_of(reach), max_states, Budget(ENUMERATION_WORK))
    found = _total(chain, reach, scheme, orders) if isinstance(reach, Total) else _reach(chain, reach, scheme, orders)
    if query.holds is None:
        return found
    return replace(found, holds=solver.answer(chain, query).holds, threshold=query.threshold)


def exact_of(solved: Solved, query: Query) -> Exact:
    value, log10_value = value_of(solved, query)
    return Exact(
        value,
        log10_value,
        solved.states,
        solved.warnings,
        truncation_error=solved.cut_off,
        holds=solved.holds,
        threshold=query.threshold,
        infinite=solved.value.middle.is_infinite(),
    )


def _reach(chain: Chain, reach: Reach, scheme: Sampling, orders: Sequence[float]) -> Exact:
    problem, entries = bind(chain, reach, scheme, need_support=False)
    if problem.rows == 0 and not orders:
        return Exact(0.0, ZERO, chain.states, why_zero(chain, reach))
    require_paths(problem, "find the moments of")
    log_values = log_probabilities(problem, Budget())
    log_value = 0.0 if problem.certain else float(log_values[0])
    answer = exp(log_value), log_value / LN10, chain.states
    found = {order: _moment(log_moment(problem, entries, order, Budget()), order, log_value) for order in orders}
    rel_error = exp(log_relative_error(problem, entries, log_values, Budget()))
    return Exact(
        *answer,
        _warnings(problem, entries, found),
        bool(lost_support(problem, entries).size),
        rel_error,
        found,
    )


def _moment(log_power: float, order: float, log_value: float) -> Moment:
    log_relative = log_power - order * log_value
    return Moment(exp(log_power), log_power / LN10, exp(log_relative), log_relative / LN10, log_power == math.inf)


def _total(chain: Chain, total: Total, scheme: Sampling, orders: Sequence[float]) -> Exact:
    problem, entries = bind(chain, total, scheme)
    log_value = float(log_totals(problem, Budget())[0])
    answer = exp(log_value), log_value / LN10, chain.states
    if log_value == ZERO:
        return Exact(*answer)
    whole = [whole_number("The order of a sum's moment", order, 1, 20) for order in orders]
    found: dict[float, Moment] = {
        k: _moment(log_total_moment(problem, entries, k, Budget()), k, log_value) for k in whole
    }
    error = total_relative_error(problem, entries, log_value, Budget())
    return Exact(*answer, _warnings(problem, entries, found), False, error, found)


def _scheme(model: Chain | Rules, method: str | None, options: Options, proposal: object) -> Sampling | None:
    if method is None:
        refuse_options(options)
        return None if proposal is None else as_proposal(proposal)
    if method not in NAMED:
        raise unknown("method with exact moments", str(method), NAMED)
    return named_sampling(model, method, options)


def _orders(method: str | None, proposal: object, moments: Sequence[float] | None) -> Sequence[float]:
    if method is not None and proposal is not None:
        raise InputError("Give a method or a proposal, not both.")
    if method is None and proposal is None:
        if moments is not None:
            raise InputError("Moments belong to a proposal. Give a method or a proposal as well.")
        return ()
    return (1, 2, 3, 4) if moments is None else real_orders(moments)


def _warnings(problem: Problem, entries: np.ndarray, found: dict[float, Moment]) -> list[str]:
    warnings = [
        f"The proposal lost support: it never takes {problem.describe(entry)}, which can lead to the target. "
        "These are the moments of a biased estimator. Give every such transition some probability."
        for entry in lost_support(problem, entries)[:1]
    ]
    if diverging := [order for order, moment in found.items() if moment.diverges]:
        warnings.append(
            f"The moments of order {min(diverging):g} and above diverge: some cycle gains weight faster than the "
            "proposal leaves it. Give its transitions more probability."
        )
    return warnings


def exact_text(result: Exact) -> str:
    fields = [
        ("value", number_text(result.value, result.log10_value, 12)),
        *truth_fields(result.holds, result.threshold),
        ("states", f"{result.states:,}"),
        *network_fields(result.nodes, result.links),
        *cause_fields(result.causes),
    ]
    if result.rel_error_per_path is not None:
        fields.append(("error per path", figure_text(result.rel_error_per_path, ".6g")))
    for order, moment in result.moments.items():
        relative = f"{power_of_ten(moment.log10_value)}, relative {power_of_ten(moment.log10_relative)}"
        fields.append((f"moment {order:g}", "diverges" if moment.diverges else relative))
    return fields_text(fields, result.warnings)
