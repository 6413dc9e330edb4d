"""The slopes of a chain that can be solved. It is read, listed and solved anew at any values, on the host."""

import math
from functools import partial

import numpy as np

from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.gradients.adjoint import Elasticities, elasticities_of
from jaxrare.families.markov.gradients.numbers import (
    SHIFT,
    Numbers,
    weight_slope,
    weights_of,
    with_slopes,
)
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of, origin_of, start_count
from jaxrare.families.markov.questions.totals import LongRun
from jaxrare.families.markov.readers.questions import query_of
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING, THOROUGH, Solver, value_of
from jaxrare.methods.gradients import Exactly, Parametric, scales_of
from jaxrare.numerics.logs import LN10
from jaxrare.numerics.rows import row_keys
from jaxrare.runtime.budget import Budget, TimeLimit
from jaxrare.runtime.errors import InputError, LimitError

# A solver that has to cut the model off must leave no more than this share out.
_MOST_CUT_OFF = 1e-6


def solved_gradient(parametric: Parametric, max_states: int, limit: TimeLimit) -> Exactly | None:
    """None if `estimate` would sample."""
    model, question = parametric(parametric.values)
    query, solver = query_of(model, question), Solver(max_states, BEFORE_SAMPLING, limit)
    try:
        solved = solver.answer(model, query)
    except LimitError:
        return None
    if solved.cut_off > _MOST_CUT_OFF:
        return None
    if not solved.value.middle > 0 or solved.value.middle.is_infinite():
        raise InputError(f"The answer is {solved.value.middle:g} there, so its logarithm has no slope.")
    is_plain = isinstance(query.single, Reach | LongRun) and start_count(model) == 1
    is_plain &= origin_of(model).passing is None
    has_adjoint = is_plain and query.single is not None and solver.solve(model, query.single).chain is not None
    adjoint = partial(_by_adjoint, parametric, max_states, bool(solved.cut_off)) if has_adjoint else None
    return Exactly(partial(_log_value, parametric, max_states), parametric.values, adjoint)


def _log_value(parametric: Parametric, max_states: int, values: np.ndarray) -> float:
    model, question = parametric(values)
    query = query_of(model, question)
    solved = Solver(max_states, THOROUGH).answer(model, query)
    return math.nan if solved.cut_off > _MOST_CUT_OFF else value_of(solved, query)[1] * LN10


def _by_adjoint(parametric: Parametric, max_states: int, is_cut: bool, values: np.ndarray) -> tuple[float, np.ndarray]:
    numbers, slopes = with_slopes(parametric, values)
    solver = Solver(max_states, THOROUGH)
    try:
        chain = (solver.solve(numbers.model, numbers.asked).chain if is_cut else None) or solver.listed(
            numbers.model, numbers.asked
        )
        found = elasticities_of(chain, numbers.asked, Budget(THOROUGH.solving))
    except LimitError:
        return math.nan, np.full(len(values), np.nan)
    by_number = _in_matrix(chain, found) if listing_of(numbers.model) else _in_rules(chain, found, numbers, slopes)
    # A longer time is the same as faster rates.
    by_time = found.table.sum() / numbers.values[-1]
    # A NaN spoils only the constants that move its number.
    terms = np.where(slopes != 0, slopes * np.append(by_number, by_time)[:, None], 0.0)
    return found.log_value, terms.sum(axis=0)


def _in_matrix(chain: Chain, found: Elasticities) -> np.ndarray:
    entries = chain.matrix.tocoo()
    elasticities = np.append(found.table[entries.row + 1, entries.col], found.table[[0]].toarray())
    values = np.append(weights_of(chain), chain.start)
    return elasticities / np.where(values > 0, values, 1.0)


def _in_rules(chain: Chain, found: Elasticities, numbers: Numbers, slopes: np.ndarray) -> np.ndarray:
    """Several transitions may lead from one state to the same other, and then they share an entry."""
    entries, weights = chain.matrix.tocoo(), weights_of(chain)
    by_weight = chain.matrix.copy()
    by_weight.data = found.table[entries.row + 1, entries.col] / np.where(weights > 0, weights, 1.0)
    # Only states that a path leaves count.
    rows = np.flatnonzero(np.diff(found.table.indptr)[1:])
    variables, index = {name: column[rows] for name, column in chain.variables.items()}, _StateIndex(chain)
    unit = 1.0 if chain.type == "ctmc" else 1 / _total_weights(numbers, variables)

    by_number, moves = np.zeros(len(numbers.nodes)), np.nan_to_num(slopes).any(axis=1)
    for transition in numbers.transitions:
        places = numbers.places_read_by([transition.weight])
        if not moves[places].any():
            continue
        program, constants = compile_program(list(transition.updates.values()))
        after = variables | dict(zip(transition.updates, program.run(np, constants, variables), strict=True))
        weight, values = compile_program([transition.weight])[0], numbers.values[places]
        is_enabled, effects = weight.column(values, variables, len(rows)) > 0, np.zeros(len(rows))
        if is_enabled.any():
            effects[is_enabled] = by_weight[rows[is_enabled], index.of(after, is_enabled)]
        for own in np.flatnonzero(moves[places]):
            shift = np.where(np.arange(len(values)) == own, SHIFT * scales_of(values), 0.0)
            up, down = (weight.column(values + sign * shift, variables, len(rows)) for sign in (1, -1))
            by_number[places[own]] += np.sum(effects * unit * weight_slope(np, up, down, shift[own]))
    return by_number


def _total_weights(numbers: Numbers, variables: dict[str, np.ndarray]) -> np.ndarray:
    """In a DTMC that is the number of enabled commands, among which it chooses evenly."""
    program, constants = compile_program([each.weight for each in numbers.transitions])
    return np.maximum(sum(program.run(np, constants, variables)), 0.5)


class _StateIndex:
    """Finds the numbers of listed states from their variables."""

    def __init__(self, chain: Chain) -> None:
        keys = self._keys(chain.variables, np.ones(chain.states, bool))
        self._order = np.argsort(keys, kind="stable")
        self._sorted = keys[self._order]

    @staticmethod
    def _keys(variables: dict[str, np.ndarray], chosen: np.ndarray) -> np.ndarray:
        columns = [np.broadcast_to(column, len(chosen))[chosen] for column in variables.values()]
        return row_keys(np.column_stack(columns).astype(">i4"))

    def of(self, variables: dict[str, np.ndarray], chosen: np.ndarray) -> np.ndarray:
        return self._order[np.searchsorted(self._sorted, self._keys(variables, chosen)).clip(max=len(self._order) - 1)]
