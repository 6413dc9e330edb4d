"""PRISM's property language, by precedence climbing.

A model may name a variable like an operator, as in `P=? [ F<=T X>=40 ]`, so what a letter is depends on the model's
names and on what follows it. No fixed grammar can tell.
"""

import re
from collections.abc import Container, Generator
from typing import Any, NamedTuple

from jaxrare.families.markov.expressions.scope import MAX_DEPTH, Node, error_at
from jaxrare.families.markov.readers.prism_syntax import FUNCTIONS, POWER_CHAIN, Source, number_node, unexpected
from jaxrare.families.markov.readers.properties.forms import Bound, Result, Reward, Temporal
from jaxrare.runtime.errors import InputError, LimitError

_TOKEN = re.compile(
    r'(?P<label>"[^"\n]+")|(?P<word>[A-Za-z_][A-Za-z_0-9]*)'
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|<=>|=>|[<>!]=|<<|\S"
)
_ELEMENT = re.compile(r"\w+(?:\[[0-9]+\])+")
_OPERATOR = re.compile(r"[PRST](?:min|max)*")
_RELATIONS, _BINARY_TEMPORAL = ("<", "<=", ">", ">="), ("U", "W", "R")
_CHOICE, _NEGATION, _POWER = 1, 6, 11
_LEVELS = {"?": _CHOICE, "=>": 2, "<=>": 3, "|": 4, "&": 5, "=": 7, "!=": 7, **dict.fromkeys(_RELATIONS, 8)}
_LEVELS |= {"+": 9, "-": 9, "*": 10, "/": 10, "^": _POWER}
_FILTER_SYMBOLS = {"+": "sum", "&": "forall", "|": "exists"}
_GAMES = "the strategy operators << >> and [[ ]] are for games, and are not supported."
_REWARD_PATHS = "a reward up to a bounded F or an LTL formula is not supported."

# A rule yields the rules that it calls, so that depth is limited by choice and not by Python's stack.
Parsing = Generator[Any, Any, Any]


class _Token(NamedTuple):
    text: str
    kind: str | None
    start: int
    line: int


def parse_property(text: str, source: Source, names: Container[str]) -> Node:
    source.check_brackets(text)
    stack, value = [_Parser(text, source, names).property()], None
    while stack:
        try:
            stack.append(stack[-1].send(value))
            value = None
        except StopIteration as done:
            stack.pop()
            value = done.value
        if len(stack) > MAX_DEPTH:
            raise LimitError(f"{source.line(1)}: expressions are nested deeper than the limit of {MAX_DEPTH:,}.")
    assert isinstance(value, Node)
    return value


def _tokens(text: str, names: Container[str]) -> list[_Token]:
    tokens, line, end = list[_Token](), 1, 0
    while match := _TOKEN.search(text, end):
        element = _ELEMENT.match(text, match.start())
        word = element[0] if element and element[0] in names else match[0]
        line += text.count("\n", end, match.start())
        tokens.append(_Token(word, match.lastgroup, match.start(), line))
        end = match.start() + len(word)
    return [*tokens, _Token("", None, len(text), line)]


class _Parser:
    def __init__(self, text: str, source: Source, names: Container[str]) -> None:
        self._text, self._source, self._names = text, source, names
        self._tokens, self._at = _tokens(text, names), 0
        # Whether F, G and X can be operators here, and where the latest path formula began.
        self._in_path, self._head = False, -1

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    @property
    def _where(self) -> str:
        return self._source.line(self._peek().line)

    def _next(self) -> _Token:
        self._at += 1
        return self._peek(-1)

    def _takes(self, *texts: str) -> str | None:
        return self._next().text if self._peek().text in texts else None

    def _expect(self, text: str) -> None:
        if not self._takes(text):
            raise self._unexpected(repr(text))

    def _unexpected(self, wanted: str) -> InputError:
        return self._error(unexpected(self._peek().text, wanted))

    def _error(self, message: str) -> InputError:
        return error_at(self._where, message)

    def property(self) -> Parsing:
        node, has_ended = (yield self._expression()), False
        while self._takes(";"):
            has_ended = True
        if self._peek().text and (has_ended or self._at_operator() or self._peek(1).text == ":"):
            raise self._error("several properties go in a file, for --properties. Here, ask for one.")
        if self._peek().text:
            raise self._unexpected("an operator or the end")
        return node

    def _formula(self) -> Parsing:
        """X, F and G bind more tightly than U, W and R."""
        left = yield self._expression()
        while self._in_path and (letter := self._takes(*_BINARY_TEMPORAL)):
            bounds = yield self._bounds()
            left = Node("temporal", (left, (yield self._expression())), left.where, Temporal(letter, *bounds))
        return left

    def _expression(self, least: int = _CHOICE) -> Parsing:
        left = yield self._operand()
        while (level := _LEVELS.get(self._peek().text, 0)) >= least:
            where, op = self._where, self._next().text
            if op == "?":
                then = yield self._expression()
                self._expect(":")
                left = Node("?", (left, then, (yield self._expression())), left.where)
                continue
            if op == "|" and self._peek().text == "|":
                raise self._error("|| is not supported. Write a conditional probability as P=? [ ... ] / P=? [ ... ].")
            right = yield self._expression(level if op == "=>" else level + 1)
            if op == "^" == self._peek().text:
                raise self._error(POWER_CHAIN)
            left = Node("pow" if op == "^" else op, (left, right), where)
        return left

    def _operand(self) -> Parsing:
        token, where = self._peek(), self._where
        if sign := self._takes("!", "-"):
            operand = yield (self._expression(_NEGATION) if sign == "!" else self._operand())
            return Node("!" if sign == "!" else "negate", (operand,), where)
        if self._takes("("):
            self._head += self._head == self._at - 1
            inner = yield self._formula()
            self._expect(")")
            return inner
        if token.kind == "word":
            return (yield self._word())
        if token.text == "<<" or token.text == "[" == self._peek(1).text:
            raise self._error(_GAMES)
        if token.kind is None:
            raise self._unexpected("an expression")
        self._next()
        return Node("label", (), where, token.text[1:-1]) if token.kind == "label" else number_node(token.text, where)

    def _word(self) -> Parsing:
        word, after, where = self._peek().text, self._peek(1).text, self._where
        if self._at_operator():
            return (yield self._operator())
        if self._at_temporal():
            self._next()
            self._head = self._at if word == "X" else -1
            bounds = yield self._bounds()
            return Node("temporal", ((yield self._expression()),), where, Temporal(word, *bounds))
        self._refuse_other_operators(word, after)
        self._next()
        if after == "(" and word == "filter":
            return (yield self._filter(where))
        if after == "(" and word in (*FUNCTIONS, "func"):
            self._next()
            name, args = word, [(yield self._expression())]
            while self._takes(","):
                args.append((yield self._expression()))
            self._expect(")")
            return Node("function", tuple(args[word == "func" :]), where, args[0].value if word == "func" else name)
        return (
            Node("literal", (), where, word == "true") if word in ("true", "false") else Node("name", (), where, word)
        )

    def _refuse_other_operators(self, word: str, after: str) -> None:
        if word in ("E", "A") and after == "[":
            raise self._error(f"the operator {word} is CTL, which is not supported. Compare a probability with 0 or 1.")
        if word == "multi" and after == "(":
            raise self._error("the operator multi is for models with nondeterminism, and is not supported.")
        if after + self._peek(2).text == "=?":
            raise self._error(f"the operator {word} is not supported; only P, S, R and T are.")
        has_modifier = after == "(" and self._peek(3).text == ")" and self._peek(4).text in ("=", *_RELATIONS)
        if _OPERATOR.fullmatch(word) and has_modifier and word not in self._names:
            raise self._error(f"a modifier, as in {word}(...), is not supported.")

    def _at_operator(self) -> bool:
        """Whether P, R, S or T begins here, and no name of that spelling."""
        word, after = self._peek().text, self._peek(1).text
        if not _OPERATOR.fullmatch(word):
            return False
        if after == "{":
            return word[0] == "R" and self._peek(4).text not in ("]", "{")
        if after not in _RELATIONS:
            return after + self._peek(2).text == "=?" or (after in ("min", "max") and self._peek(2).text != "(")
        ahead = 2
        while self._peek(ahead).kind or self._peek(ahead).text in ("+", "-", "*", "/", "^", "(", ")", ","):
            ahead += 1
        return self._peek(ahead).text == "[" and self._peek(ahead - 1).text not in ("F", "G", *_BINARY_TEMPORAL)

    def _at_temporal(self) -> bool:
        word, after = self._peek().text, self._peek(1)
        if not self._in_path or word not in ("F", "G", "X"):
            return False
        if word not in self._names or after.text in ("(", "!", "["):
            return True
        has_bound = word != "X" and self._at == self._head and after.text in (*_RELATIONS, "=")
        return has_bound or (after.kind is not None and after.text not in _BINARY_TEMPORAL)

    def _plain(self) -> Parsing:
        """An expression in which F, G and X are names."""
        before, self._in_path = self._in_path, False
        node = yield self._expression()
        self._in_path = before
        return node

    def _bounds(self) -> Parsing:
        if self._peek().text in ("^", "{"):
            raise self._error("a bound in braces, on a reward or on the steps, is not supported.")
        if self._takes("["):
            lower = yield self._plain()
            self._expect(",")
            upper = yield self._plain()
            self._expect("]")
            return Bound(lower), Bound(upper)
        if not (relation := self._takes("=", *_RELATIONS)):
            return None, None
        bound = Bound((yield self._plain()), relation in ("<", ">"))
        return None if relation[0] == "<" else bound, None if relation[0] == ">" else bound

    def _filter(self, where: str) -> Parsing:
        self._expect("(")
        if self._peek().kind != "word" and self._peek().text not in _FILTER_SYMBOLS:
            raise self._unexpected("a kind of filter, such as min or avg")
        kind = self._next().text
        self._expect(",")
        formula = yield self._expression()
        among = (yield self._expression()) if self._takes(",") else Node("literal", (), where, True)
        self._expect(")")
        return Node("filter", (formula, among), where, _FILTER_SYMBOLS.get(kind, kind))

    def _operator(self) -> Parsing:
        where, first = self._where, self._next()
        letter, structure = first.text[0], (yield self._structure()) if first.text[0] == "R" else None
        while self._peek().kind == "word" and re.fullmatch("(min|max)+", self._peek().text):
            self._next()
        if not (relation := self._takes(*_RELATIONS)):
            self._expect("=")
            self._expect("?")
        bound = (yield self._plain()) if relation else None
        self._expect("[")
        before, self._in_path, self._head = self._in_path, True, self._at
        body = yield (self._reward(structure) if letter == "R" else self._formula())
        self._in_path = before
        among, kinds = (yield self._braces()) if self._peek().text == "{" else (None, [])
        self._expect("]")
        text = " ".join(self._text[first.start : self._peek(-1).start + 1].split())
        node = Node("result", (), where, Result(letter, body, text))
        if among is not None and (kinds or not relation):
            node, among = Node("filter", (node, among), where, "range" if kinds[1:] else [*kinds, "state"][0]), None
        node = Node(relation, (node, bound), where) if relation and bound else node
        return node if among is None else Node("filter", (node, among), where, "forall")

    def _structure(self) -> Parsing:
        if not self._takes("{"):
            return None
        structure = self._next().text[1:-1] if self._peek().kind == "label" else (yield self._plain())
        self._expect("}")
        if self._peek().text == "/":
            raise self._error("a ratio of rewards within one R is not supported. Write R=? [ ... ] / R=? [ ... ].")
        return structure

    def _reward(self, structure: str | Node | None) -> Parsing:
        kind, after = self._peek().text, self._peek(1).text
        if after == "{" and self._peek(2).text == "discount":
            raise self._error("a discounted reward is not supported.")
        if kind in ("C", "S") and after in ("]", "{"):
            return Reward(structure, "C" if self._next().text == "C" else "S")
        if (kind, after) in (("I", "="), ("C", "<=")):
            self._at += 2
            return Reward(structure, "I" if kind == "I" else "C", (yield self._plain()))
        if kind in ("I", "C", "S") and kind not in self._names:
            raise self._error("syntax error: these rewards are written I=t, C<=T, C and S.")
        if kind in ("Fc", "F0"):
            raise self._error(f"the reward {kind} is for games, and is not supported.")
        path = yield self._formula()
        if path.op != "temporal" or path.value != Temporal("F"):
            raise error_at(path.where, _REWARD_PATHS)
        return Reward(structure, "F", path.args[0])

    def _braces(self) -> Parsing:
        """The older form of a filter: the states, and then perhaps {min} or {max}."""
        self._expect("{")
        among, kinds = (yield self._plain()), []
        self._expect("}")
        while self._takes("{"):
            if not (kind := self._takes("min", "max")):
                raise self._unexpected("'min' or 'max'")
            kinds.append(kind)
            self._expect("}")
        return among, kinds
