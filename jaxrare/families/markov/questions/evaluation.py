"""The value of a property, from enclosures of its parts in each initial state."""

from collections.abc import Mapping
from functools import reduce

from jaxrare.families.markov.expressions.expression import Expr, nodes_of
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.models.starts import start_count, values_at_starts
from jaxrare.families.markov.questions.enclosures import OPERATIONS, Enclosure, exactly, wide_arithmetic
from jaxrare.families.markov.questions.measures import Filter, Query
from jaxrare.runtime.errors import InputError

# One for each initial state, or one for all of them.
Values = list[Enclosure]
_SMOOTH = ("+", "-", "*", "/", "pow", "log")
_FOLDS = {"min": "min", "max": "max", "sum": "+", "avg": "+", "count": "+", "forall": "&", "exists": "|"}


class Evaluation:
    def __init__(self, query: Query, model: Chain | Rules) -> None:
        self._query, self._model, self._starts = query, model, start_count(model)
        self._plain: dict[int, Values] = {}

    def __call__(self, parts: Mapping[str, Values]) -> tuple[Enclosure, bool | None]:
        """The value, and whether the property holds."""
        known, query = dict(parts), self._query
        with wide_arithmetic():
            for name, each in query.filters.items():
                known[name] = self._filtered(each, self._values(each.formula, known))
            holds = None if query.holds is None else self._values(query.holds, known)[0].truth
            return self._values(query.value, known)[0], holds

    @property
    def is_smooth(self) -> bool:
        """Whether the value is a differentiable function of the parts."""
        query = self._query
        if any(each.kind not in ("values", "sum", "avg", "first", "state") for each in query.filters.values()):
            return False
        nodes = self._open_nodes([query.value, *(each.formula for each in query.filters.values())])
        return all(node.op in (*_SMOOTH, "variable") for node in nodes)

    def _open_nodes(self, roots: list[Expr]) -> list[Expr]:
        """Those that depend on a part or a filter, each after its arguments."""
        found: dict[int, Expr] = {}
        for node in nodes_of(roots):
            is_named = node.op == "variable" and (node.value in self._query.parts or node.value in self._query.filters)
            if is_named or any(id(arg) in found for arg in node.args):
                found[id(node)] = node
        return list(found.values())

    def _values(self, root: Expr, known: Mapping[str, Values]) -> Values:
        found: dict[int, Values] = {}
        for node in self._open_nodes([root]):
            if node.op == "variable":
                found[id(node)] = known[node.value]
            else:
                args = [found.get(id(arg)) or self._of_the_model(arg) for arg in node.args]
                size = max(map(len, args))
                found[id(node)] = list(map(OPERATIONS[node.op], *(arg * (size // len(arg)) for arg in args)))
        return found.get(id(root)) or self._of_the_model(root)

    def _of_the_model(self, node: Expr) -> Values:
        """What reads no result has PRISM's own arithmetic."""
        if id(node) not in self._plain:
            values = [node.value] if node.is_constant else values_at_starts(self._model, node).tolist()
            self._plain[id(node)] = list(map(exactly, values))
        return self._plain[id(node)]

    def _filtered(self, each: Filter, values: Values) -> Values:
        if each.kind == "values":
            return values
        among, values = values_at_starts(self._model, each.among), values * (self._starts // len(values))
        values = [value for value, is_among in zip(values, among, strict=True) if is_among]
        if not values:
            raise InputError("No initial state satisfies the filter.")
        if each.kind == "state" and len(values) > 1:
            raise InputError(f"The filter 'state' needs a single state, but {len(values):,} initial states satisfy it.")
        folded = reduce(OPERATIONS[_FOLDS[each.kind]], values) if each.kind in _FOLDS else values[0]
        return [OPERATIONS["/"](folded, exactly(len(values))) if each.kind == "avg" else folded]
