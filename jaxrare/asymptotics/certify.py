"""Proofs of asymptotic robustness for a finite chain and a proposal that depend on a rarity constant."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxrare.api.load import Constants, ModelSource, load, load_proposal, source_of
from jaxrare.asymptotics.certificate import Certifier, Finding
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.families.markov.models.chain import Chain, Reach, state_name
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import (
    NAMED,
    Proposal,
    Sampling,
    as_matrix,
    as_proposal,
    bind,
    named_sampling,
    positions,
    refuse_options,
)
from jaxrare.families.markov.proposals.schemes import ZERO_VARIANCE
from jaxrare.families.markov.readers.questions import Question, markov_chain, question_of
from jaxrare.families.markov.samplers.dominant import explore_dominant
from jaxrare.families.markov.solvers.moments import real_orders
from jaxrare.families.markov.solvers.orders import Bound, RarityFamily, Route
from jaxrare.paths.status import HIT
from jaxrare.report.text import fields_text, preformatted, table
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, shown, unknown
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.options import Options
from jaxrare.runtime.report import Report

_ZVA = "zva"
_METHODS = (*NAMED, _ZVA)
# `zva` explores afresh at every ε, but a limit needs one set of states: those that it explores here.
_EXPLORED_AT = 1e-8


@dataclass(frozen=True)
class Witness:
    """A path that breaks a property, as its states, and the orders in ε of its probability.

    If a moment diverges, the path leads to a `cycle` that gains weight, and the orders are those of one turn.
    """

    path: list[str]
    cycle: list[str]
    hits: bool
    model_order: float
    proposal_order: float


@dataclass(frozen=True)
class Certificate(Report):
    """`orders[k]` is s_k in E[Y^k] = Θ(ε^s_k): minus infinity if the moment diverges, and NaN if undecided.

    `variance_order` is that of σ². `holds` is True, False or None (undecided) for each property.
    """

    orders: dict[str, float]
    variance_order: float
    diverges: list[float]
    holds: dict[str, bool | None]
    witnesses: dict[str, Witness]
    rarity: str
    read_at: list[float]
    states: int
    warnings: list[str]

    def __str__(self) -> str:
        return certificate_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return preformatted(str(self))


def certify(
    model: ModelSource,
    question: Question = None,
    *,
    rarity: str,
    method: str | None = None,
    options: Options = None,
    proposal: object = None,
    moments: Sequence[float] = (),
    empirical: Sequence[float] = (),
    const: Constants = None,
    properties: PathLike | None = None,
    type: str | None = None,
    max_states: int = DEFAULT_MAX_STATES,
) -> Certificate:
    """Decide BRE, BRM-k, LE-k, VRCM-k, BNA, AGEM and AGEV as a constant goes to 0, without sampling.

    Args:
        model, const, properties, type: as for `load`. The model must leave the constant `rarity` open.
        method, options: "crude", "uniform", "swap", "zero-variance", "sfb", "bfb" or "zva".
        proposal: in place of `method`, anything that `estimate` takes, or a function from ε to that.
        moments: further real k, beside 2, 3 and 4.
        empirical: each g adds BRM-k and LE-k of the g-th empirical moment, for every k.
    """
    orders = sorted({2, 3, 4, *real_orders(moments)} - {1})
    pairs = sorted({(2, 2), *((k, g) for g in real_orders(empirical) for k in orders if g != 1)})
    if not isinstance(rarity, str) or rarity in (const or {}):
        raise InputError(f"The rarity {shown(rarity)} goes to 0, so it must name a constant that is given no value.")
    source = source_of(model)

    def loaded_at(eps: float) -> object:
        return load(source, const={**(const or {}), rarity: eps}, properties=properties, type=type)

    build = _builder(loaded_at, question, method, options, proposal, max_states)
    proof = Certifier(RarityFamily(build, rarity), NAMED.get(str(method)) is ZERO_VARIANCE)
    found: dict[str, Finding] = {"BRE": proof.bounded(2)}
    found |= {f"BRM-{k:g}": proof.bounded(k) for k in orders if k != 2}
    found |= {f"LE-{k:g}": proof.efficient(k) for k in orders}
    found |= {"VRE" if k == 2 else f"VRCM-{k:g}": proof.vanishing(k) for k in orders}
    found |= {"BNA": proof.like_variance(3), "AGEM": proof.mean_well_estimated()}
    found |= {"AGEV": proof.variance_well_estimated()}
    for k, g in pairs:
        found |= {f"BRM-{k:g} of Y^{g:g}": proof.bounded(k, g), f"LE-{k:g} of Y^{g:g}": proof.efficient(k, g)}
    found |= {f"BRM-{k:g} of S^2": proof.like_variance(2 * k) for k, g in pairs if g == 2}
    needed = sorted({1, *orders, *(order for k, g in pairs for order in (g, k * g))})
    values = {k: proof.moment(k).value for k in needed}
    return Certificate(
        {f"{k:g}": _tidy(value) for k, value in values.items()},
        _tidy(proof.centred(2).value + 2 * values[1]),
        [k for k, value in values.items() if value == -math.inf],
        {name: finding.holds for name, finding in found.items()},
        {name: _witness(proof, finding.route) for name, finding in found.items() if finding.route},
        rarity,
        [10.0**-decades for decades in proof.ladder],
        proof.problem.chain.states,
        _warnings(proof, rarity),
    )


def _builder(
    loaded_at: Callable[[float], object],
    question: Question,
    method: str | None,
    options: Options,
    proposal: object,
    max_states: int,
) -> Callable[[float], Bound]:
    if (method is None) == (proposal is None):
        raise InputError(f"Give either a proposal or a method to certify: {', '.join(_METHODS)}.")
    if method is not None and method not in _METHODS:
        raise unknown("method that can be certified (for a learned one, see `study`)", str(method), _METHODS)
    if method not in NAMED:
        refuse_options(options)

    def model_at(eps: float) -> tuple[Chain | Rules, Reach]:
        loaded = markov_chain(loaded_at(eps))
        asked = question_of(loaded, question)
        if not isinstance(asked, Reach) or asked.time is not None:
            raise InputError("Only a probability without a time bound can be certified. Use `robustness`.")
        return loaded, asked

    @cache
    def explored() -> np.ndarray:
        loaded, reach = model_at(_EXPLORED_AT)
        return explore_dominant(rules_of(loaded), reach, max_states, Budget(ENUMERATION_WORK)).inside

    def build(eps: float) -> Bound:
        loaded, reach = model_at(eps)
        chain = listed(loaded, reach, max_states, Budget(ENUMERATION_WORK))
        scheme: Sampling
        if method is None:
            scheme = as_proposal(load_proposal(proposal(eps) if callable(proposal) else proposal, loaded))
        elif method == _ZVA:
            scheme = ZERO_VARIANCE if chain is loaded else _zva(chain, reach, explored())
        else:
            scheme = named_sampling(loaded, method, options)
        return bind(chain, reach, scheme)

    return build


def _zva(chain: Chain, reach: Reach, inside: np.ndarray) -> Proposal:
    if reach.steps is not None or reach.weak:
        raise InputError("The method 'zva' can be certified only for reaching a target, without a step bound.")
    beyond = positions(np.column_stack(list(chain.variables.values())), inside) < 0
    target = chain.mask(reach.target) | (beyond & ~chain.mask(reach.avoid))
    return as_matrix(*bind(chain, Reach(target, reach.avoid, ignore_at_start=reach.ignore_at_start), ZERO_VARIANCE))


def _tidy(order: float) -> float:
    order = round(float(order), 6)
    return int(order) if order.is_integer() else order


def _witness(proof: Certifier, route: Route) -> Witness:
    problem, counted = proof.problem, list(route.cycle or route.path)

    def states(entries: Sequence[int], first: int) -> list[str]:
        visited = [first, *problem.destination[list(entries)]]
        return [state_name(problem.chain, state) for state in visited if state >= 0]

    return Witness(
        states(route.path, problem.states[0]),
        states(route.cycle, problem.source[route.cycle[0]]) if route.cycle else [],
        not route.cycle and bool(problem.successor[route.path[-1]] == -HIT),
        _tidy(proof.p.order[counted].sum()),
        _tidy(proof.q.order[counted].sum()),
    )


def _warnings(proof: Certifier, rarity: str) -> list[str]:
    warnings = []
    if proof.moment(1).value == 0:
        warnings.append(f"The probability does not go to 0 with {rarity}, so LE has no meaning. Check --rarity.")
    if proof.used_solver:
        warnings.append(
            "Some cycles are all but never left, so the leading terms do not decide. The orders that they affect "
            f"are slopes of the exact moments at small values of {rarity}."
        )
    if proof.centred(2).value == math.inf:
        warnings.append("The variance is 0, so BNA, AGEV and the properties of the empirical variance have no meaning.")
    return warnings


def _order(order: float) -> str:
    return "diverges" if order == -math.inf else "undecided" if math.isnan(order) else f"{order:g}"


def certificate_text(result: Certificate) -> str:
    name, fields = result.rarity, []
    for answer, heading in ((True, "holds"), (False, "fails"), (None, "undecided")):
        if names := [property for property, holds in result.holds.items() if holds is answer]:
            fields.append((heading, ", ".join(names)))
    broken: dict[str, list[str]] = {}
    for property, witness in result.witnesses.items():
        route = " -> ".join(witness.path)
        if witness.cycle:
            route += f", then round and round {' -> '.join(witness.cycle)}, which gains weight. One turn"
        else:
            route += ", a hit. It" if witness.hits else ", a miss. It"
        orders = f"{name}^{witness.model_order:g} in the model and {name}^{witness.proposal_order:g} in the proposal"
        broken.setdefault(f"{route} has a probability of order {orders}.", []).append(property)
    for text, properties in broken.items():
        fields += [("path against", ", ".join(properties)), ("", text)]
    orders_table = table([["k", *result.orders], ["s_k", *map(_order, result.orders.values())]])
    variance = "" if result.variance_order == math.inf else f"; the variance's order is {_order(result.variance_order)}"
    return f"E[Y^k] has the order {name}^s_k{variance}\n\n{orders_table}\n\n{fields_text(fields, result.warnings)}"
