"""From a property's syntax to a query about a particular model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxrare.families.family import holds_question
from jaxrare.families.markov.expressions.expression import (
    BOOL,
    INT,
    REAL,
    Expr,
    all_of,
    apply,
    constant,
    expression,
    names_in,
    variable,
)
from jaxrare.families.markov.expressions.scope import Node, Scope, at, error_at
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import listing_of, origin_of, rules_of, several_starts, start_count
from jaxrare.families.markov.models.rules import Rules, labels_of, variables_of
from jaxrare.families.markov.questions.measures import Filter, Measure, Part, Query, Threshold, complement
from jaxrare.families.markov.questions.totals import LongRun, MeanTime
from jaxrare.families.markov.readers.properties.files import Text, check_is_property, typed_property
from jaxrare.families.markov.readers.properties.forms import LTL, Result, Reward, Temporal, path_event, reward_measure
from jaxrare.families.markov.readers.properties.syntax import parse_property
from jaxrare.runtime.errors import InputError, LimitError, shown, unknown

MAX_PARTS, MAX_NESTING = 100, 20
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "!=": "!="}
# The filters that are answered, and the type of their formula.
_FILTERS = {"min": REAL, "max": REAL, "sum": REAL, "avg": REAL, "count": BOOL, "forall": BOOL, "exists": BOOL}
_OF_ONE_STATE = ("first", "state", "values")
_NESTED = "an operator nested in another{} is not supported, as in P=? [ F P>0.5 [ ... ] ]."


def add_names(scope: Scope, model: Chain | Rules) -> Scope:
    """Let properties read the model's variables and labels."""
    rules = rules_of(model)
    if rules is None:
        chain = listing_of(model)
        names = {name: variable(name, BOOL if x.dtype == bool else REAL) for name, x in chain.variables.items()}
        labels = {name: variable(f'"{name}"', BOOL) for name in chain.labels}
    else:
        names, labels = {name: v.node for name, v in variables_of(rules).items()}, labels_of(rules)
    for name, value in (names | {f'"{name}"': value for name, value in labels.items()}).items():
        if name not in scope.definitions:
            scope.values[name] = value
    return scope


def scope_of(model: Chain | Rules) -> Scope:
    rules = rules_of(model)
    names = origin_of(model).names or (rules and origin_of(rules).names) or Scope()
    return add_names(names.joined(Scope()), model)


def property_count(model: Any) -> int:
    return len(names.properties) if not holds_question(model) and (names := origin_of(model).names) else 0


def properties_of(model: Chain | Rules) -> dict[str, str]:
    """For the name of each, its text; or the name again for one of JANI."""
    found = scope_of(model).properties.items()
    return {name: " ".join(each.text.split()).rstrip("; ") if isinstance(each, Text) else name for name, each in found}


def read_property(text: str | None, model: Chain | Rules, by_name: bool = False) -> Query:
    """`text` is a property, or the name or position of one of the model's; None is its only one."""
    scope = scope_of(model)
    if text is None and not scope.properties and origin_of(model).structure is not None:
        raise InputError(
            """A fault tree has no question of its own. Give --property 'P=? [ F<=1000 "failed" ]' for its """
            """unreliability, 'S=? [ "failed" ]' for its unavailability, or 'T=? [ F "failed" ]' for its mean time."""
        )
    return _Reader(scope, model).query(scope.properties[text] if by_name and text else _chosen(text, scope))


def _chosen(text: str | None, scope: Scope) -> object:
    named, in_order = scope.properties, list(scope.properties.values())
    if text is None:
        if not named:
            raise InputError("""This model has no question of its own. Give one, as in --property 'P=? [ F "b" ]'.""")
        if len(named) > 1:
            listed = ", ".join(map(shown, list(named)[:20]))
            raise InputError(f"There are {len(named)} properties ({listed}). Choose one with --property NAME.")
        return in_order[0]
    name = text.strip().strip('"')
    if position := {str(position): position for position in range(1, len(named) + 1)}.get(name):
        if named.get(name, in_order[position - 1]) is not in_order[position - 1]:
            raise InputError(f"{name} is the name of one property and the position of another. Rename the first.")
        for earlier in in_order[: position - 1]:
            if isinstance(earlier, Text):
                check_is_property(earlier, scope)
        return in_order[position - 1]
    if name in named:
        return named[name]
    is_a_word = name.replace("-", "_").isidentifier() or name.isdigit()
    if is_a_word and not {text.strip()} & {*scope.values, *scope.definitions, "true", "false"}:
        raise unknown("property", text, named)
    return typed_property(text)


class _Reader:
    def __init__(self, scope: Scope, model: Chain | Rules) -> None:
        self._scope, self._model, scope.operators = scope, model, self._operator
        self._parts: dict[str, Part] = {}
        self._filters: dict[str, Filter] = {}
        self._by_text: dict[str, Expr] = {}
        # The operators and the references that are being read, the outermost first.
        self._within: list[Node] = []

    def query(self, property: object) -> Query:
        node = self._syntax(property)
        while node.op == "filter" and self._is_idle(node):
            node = node.args[0]
        with at(node.where):
            value, holds, threshold, warnings = self._compared(node)
            value = self._without_subtraction(value)
            if start_count(self._model) > 1:
                value, holds = self._over_the_starts(value, holds, threshold)
        formulas = [each.formula for each in self._filters.values()]
        read = names_in(value, *formulas, *([] if holds is None else [holds]))
        parts = {name: part for name, part in self._parts.items() if name in read}
        return Query(value, parts, self._filters, holds, threshold, warnings, self._scope.used_constants())

    def _syntax(self, property: object) -> Node:
        if isinstance(property, Text):
            return parse_property(property.text, property.source, {*self._scope.values, *self._scope.definitions})
        assert callable(property)
        return property()

    def _is_idle(self, filter: Node) -> bool:
        """Whether it leaves a value as it is: JANI wraps every property in one."""
        is_plain = filter.args[1].op == "label" and filter.args[1].value == "init"
        is_alone = start_count(self._model) == 1 and filter.value in (*_FILTERS, *_OF_ONE_STATE)
        return is_plain and (filter.value == "values" or (is_alone and filter.value != "count"))

    def _compared(self, node: Node) -> tuple[Expr, Expr | None, Threshold | None, list[str]]:
        """The value, whether the property holds, its threshold, and warnings."""
        if node.op not in _MIRRORED:
            value = self._scope.resolve(node)
            return value, value if value.type == BOOL else None, None, []
        left = self._scope.resolve(node.args[0])
        try:
            right = self._scope.resolve(node.args[1])
        except InputError as error:
            if node.args[0].op != "result" or "undefined constants" not in str(error):
                raise
            return left, None, None, [f"The threshold was not judged. {error}"]
        holds = apply(node.op, left, right)
        for value, relation, bound in ((left, node.op, right), (right, _MIRRORED[node.op], left)):
            if bound.is_constant and value.type != BOOL and self._reads_results(value):
                return value, holds, Threshold(relation, float(bound.value)), []
        return holds, holds, None, []

    def _reads_results(self, node: Expr) -> bool:
        return bool(names_in(node) & {*self._parts, *self._filters})

    def _without_subtraction(self, value: Expr) -> Expr:
        """1 − P is asked as the opposite event, so that a tiny value keeps its digits."""
        if value.op != "-" or not (value.args[0].is_constant and value.args[0].value == 1):
            return value
        part = self._parts.get(value.args[1].value) if value.args[1].op == "variable" else None
        opposite = part and complement(part.measure)
        return self._named(opposite, f"1 - {part.text}") if part and opposite else value

    def _over_the_starts(
        self, value: Expr, holds: Expr | None, threshold: Threshold | None
    ) -> tuple[Expr, Expr | None]:
        """As in PRISM, a property holds if it does in every initial state. A number needs a filter."""
        if names_in(value) <= self._filters.keys():
            return value, holds
        if holds is None:
            raise InputError(f'{several_starts(self._model)}, or ask for filter(max, ..., "init"), or for min or avg.')
        always = self._filtered("forall", holds, constant(True))
        if threshold is None or threshold.relation[0] not in "<>":
            return always, always
        return self._filtered("max" if threshold.relation[0] == "<" else "min", value, constant(True)), always

    def _operator(self, node: Node) -> Expr:
        inside = next((each.value.letter for each in self._within if each.op == "result"), None)
        if node.op == "temporal":
            raise error_at(
                node.where, LTL if inside in ("P", "R") else f"a path formula inside {inside} is not supported."
            )
        if inside and node.op != "label":
            outer = self._within[-1]
            raise error_at(outer.where, _NESTED.format(", by a reference to another property," * (outer.op == "label")))
        with self._inside(node), at(node.where):
            if node.op == "label":
                return self._scope.resolve(self._syntax(self._scope.properties[node.value]))
            return self._filter(node) if node.op == "filter" else self._result(node.value)

    @contextmanager
    def _inside(self, node: Node) -> Iterator[None]:
        if node.op == "label" and any(each.op == "label" and each.value == node.value for each in self._within):
            raise error_at(node.where, f"the property {shown(node.value)} refers to itself.")
        if len(self._within) == MAX_NESTING:
            raise LimitError(f"{node.where}: filters and references are nested deeper than the limit of {MAX_NESTING}.")
        self._within.append(node)
        try:
            yield
        finally:
            self._within.pop()

    def _result(self, result: Result) -> Expr:
        """One that is written twice is one estimate."""
        return (
            self._by_text[result.text]
            if result.text in self._by_text
            else self._named(self._measure(result), result.text)
        )

    def _named(self, measure: Measure, text: str) -> Expr:
        if len(self._parts) == MAX_PARTS:
            raise LimitError(f"A property may have at most {MAX_PARTS} operators P, S, R and T.")
        name = f"#{len(self._parts)}"
        self._parts[name], self._by_text[text] = Part(measure, text), variable(name, REAL)
        return self._by_text[text]

    def _measure(self, result: Result) -> Measure:
        scope, body = self._scope, result.body
        if isinstance(body, Reward):
            return reward_measure(body, scope, self._model)
        if result.letter == "P":
            return path_event(body, scope, self._model.type == "ctmc")
        if result.letter == "S":
            return LongRun(scope.resolve(body, BOOL, "a state formula"))
        if body.op != "temporal" or body.value != Temporal("F"):
            raise InputError("a path formula inside T is not supported, but for T=? [ F b ].")
        return MeanTime(scope.resolve(body.args[0], BOOL, "a state formula"))

    def _filter(self, node: Node) -> Expr:
        kind = node.value
        if kind not in (*_FILTERS, *_OF_ONE_STATE):
            answered = ", ".join([*_FILTERS, "first"])
            raise InputError(f"the filter {shown(kind)} is not supported; only {answered} and state are.")
        conditions, waiting = list[Node](), [node.args[1]]
        while waiting:
            each = waiting.pop()
            waiting.extend(each.args) if each.op == "&" else conditions.append(each)
        others = [each for each in conditions if (each.op, each.value) != ("label", "init")]
        if len(others) == len(conditions):
            raise InputError(
                'a filter over other states than the initial ones is not supported. Its states must be "init", or '
                '"init" & more. To ask from another state, use --start.'
            )
        among = all_of(self._scope.resolve(each, BOOL, "a filter's states") for each in others)
        if self._reads_results(among):
            raise InputError(_NESTED.format(", here in a filter's states,"))
        formula = self._without_subtraction(self._scope.resolve(node.args[0]))
        expression(formula, _FILTERS.get(kind), f"the formula of the filter {kind}")
        return self._filtered("state" if kind == "values" else kind, formula, among)

    def _filtered(self, kind: str, formula: Expr, among: Expr) -> Expr:
        name = f"#filter {len(self._filters)}"
        self._filters[name] = Filter(kind, formula, among)
        return variable(name, INT if kind == "count" else REAL if kind == "avg" else formula.type)
