"""The grammar of PRISM's models. Expressions come out as `Node`s, the rest as parse trees."""

import itertools
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from jaxrare.families.markov.expressions.scope import Definition, Node, Scope, at, error_at
from jaxrare.formats.text import parse_number
from jaxrare.runtime.errors import InputError, LimitError, shown, unknown

MAX_BRACKETS = 500
FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log")
POWER_CHAIN = "a^b^c needs brackets, (a^b)^c or a^(b^c): PRISM's manual and parser differ on it."

_GRAMMAR = r"""
model: (model_type | _declaration | global_variable | module | renamed | rewards | initial | system)*
!model_type: "dtmc" | "ctmc" | "probabilistic" | "stochastic"
_declaration: constant | formula | label
declaration: _declaration
constant: ("const" [type] | old_type) NAME ["=" expr] ";"
!type: "int" | "double" | "bool" | "rate" | "prob"
!old_type: "rate" | "prob"
formula: "formula" NAME "=" expr ";"
label: "label" LABEL "=" expr ";"
global_variable: "global" variable
variable: NAME ":" (range | type) ["init" expr] ";"
range: "[" expr ".." expr "]"
module: "module" NAME (variable | command)* "endmodule"
renamed: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
command: "[" [NAME] "]" expr "->" (branch ("+" branch)* | updates | expr) ";"
branch: expr ":" (updates | unchanged)
unchanged: "true"
updates: update ("&" update)*
update: "(" PRIMED "=" expr ")"
rewards: "rewards" [LABEL] reward* "endrewards"
reward: "[" [NAME] "]" expr ":" expr ";" | expr ":" expr ";"
initial: "init" expr "endinit"

system: "system" (LABEL _process | _process) "endsystem"
_process: part | parallel | interleaved | synchronised | unbracketed
parallel: part ("||" part)+
interleaved: part ("|||" part)+
synchronised: part "|[" actions "]|" part
unbracketed: parallel ("|||" | "|[" actions "]|") _process | interleaved ("||" | "|[" actions "]|") _process
     | synchronised ("||" | "|||" | "|[" actions "]|") _process
?part: (NAME | LABEL) -> component | "(" _process ")" | part "/" "{" actions "}" -> hiding
     | part "{" NAME "<-" NAME ("," NAME "<-" NAME)* "}" -> relabelling
actions: NAME ("," NAME)*

?expr: implies | implies "?" expr ":" expr -> choice
?implies: iff | iff IMPLIES implies -> binary
?iff: either | iff IFF either -> binary
?either: both | either OR both -> binary
?both: negation | both AND negation -> binary
?negation: equality | NOT negation -> unary
?equality: relation | equality (EQUAL | UNEQUAL) relation -> binary
?relation: sum | relation RELATION sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: power | product (TIMES | OVER) power -> binary
?power: signed | signed CARET signed -> binary | signed CARET signed (CARET signed)+ -> power_chain
?signed: atom | MINUS signed -> unary
?atom: (NUMBER | TRUE | FALSE | NAME | LABEL) -> leaf | "(" expr ")"
     | FUNCTION "(" expr ("," expr)* ")" -> call | "func" "(" NAME ("," expr)* ")" -> call

IMPLIES: "=>"
IFF.2: "<=>"
OR: "|"
AND: "&"
NOT: "!"
EQUAL: "="
UNEQUAL: "!="
RELATION: /[<>]=?/
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
CARET: "^"
TRUE: "true"
FALSE: "false"
PRIMED.3: /[A-Za-z_][A-Za-z_0-9]*\s*'/
FUNCTION.2: /(min|max|floor|ceil|round|pow|mod|log)(?=\s*\()/
NAME: /[A-Za-z_][A-Za-z_0-9]*/
LABEL: /"[^"\n]+"/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?/
%ignore /\s+/
"""
COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_OPERATORS = {"^": "pow"}
_STARTING = {"NUMBER", "TRUE", "FALSE", "NAME", "LABEL", "LPAR", "FUNCTION", "FUNC", "MINUS", "NOT"}
_CONTINUING = {
    "IMPLIES",
    "IFF",
    "OR",
    "AND",
    "EQUAL",
    "UNEQUAL",
    "RELATION",
    "PLUS",
    "MINUS",
    "TIMES",
    "OVER",
    "CARET",
    "QMARK",
}
_IN_WORDS = {"NAME": "a name", "LABEL": "a name in quotes", "PRIMED": "a name with a prime", "RELATION": "a comparison"}
_IN_WORDS |= {"FUNCTION": "a function", "$END": "the end"}
_EXPRESSIONS = ("leaf", "unary", "binary", "choice", "call", "power_chain")


@cache
def _parser(start: str) -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=start)


def without_comments(text: str) -> str:
    return COMMENT.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), text)


class Source:
    """Names a place: a line of a file, or the property typed by the user."""

    def __init__(self, path: Path | None, first_line: int = 1) -> None:
        self.path, self._offset = path, first_line - 1

    def line(self, number: int | None) -> str:
        return "In the property" if self.path is None else f"{self.path}, line {self._offset + (number or 1)}"

    def check_brackets(self, text: str) -> None:
        depth = 0
        for bracket in re.finditer(r"[()]", text):
            depth += 1 if bracket[0] == "(" else -1
            if depth > MAX_BRACKETS:
                where = self.line(text.count("\n", 0, bracket.start()) + 1)
                raise LimitError(f"{where}: brackets are nested deeper than the limit of {MAX_BRACKETS}.")

    def parse(self, text: str, start: str) -> Any:
        self.check_brackets(text)
        try:
            parsed: Any = _parser(start).parse(text)
            root: Any = Tree("root", [parsed])
        except UnexpectedInput as error:
            raise error_at(self.line(error.line), _syntax_error(error, _parser(start))) from None
        for tree in root.iter_subtrees():
            tree.children = [self._node(child) for child in tree.children]
        return root.children[0]

    def _node(self, tree: Any) -> Any:
        if not isinstance(tree, Tree) or tree.data not in _EXPRESSIONS:
            return tree
        args = tuple(child for child in tree.children if isinstance(child, Node))
        if tree.data == "choice":
            return Node("?", args, args[0].where)
        token = next(child for child in tree.children if isinstance(child, Token))
        where, text = self.line(token.line), str(token)
        if tree.data == "power_chain":
            raise error_at(where, POWER_CHAIN)
        if tree.data == "call":
            return Node("function", args, where, text)
        if tree.data != "leaf":
            return Node("negate" if (tree.data, text) == ("unary", "-") else _OPERATORS.get(text, text), args, where)
        if token.type in ("NAME", "LABEL"):
            return Node(token.type.lower(), (), where, text.strip('"'))
        return number_node(text, where) if token.type == "NUMBER" else Node("literal", (), where, text == "true")

    def declare(self, scope: Scope, tree: Any) -> None:
        """Add a constant, a formula or a label."""
        *kind, name, body = tree.children
        declared = None
        if tree.data == "constant":
            word = "int" if kind[0] is None else str(kind[0].children[0])
            declared = "double" if word in ("rate", "prob") else word
        scope.define(str(name), Definition(body, self.line(name.line), declared), self.line(name.line))


def number_node(text: str, where: str) -> Node:
    with at(where):
        number = parse_number(text)
    return Node("literal", (), where, int(number) if text.isdigit() else number)


def _syntax_error(error: UnexpectedInput, parser: Lark) -> InputError:
    accepted = getattr(error, "interactive_parser").accepts()  # noqa: B009
    wanted = _described(accepted, parser)
    if isinstance(error, UnexpectedCharacters):
        return InputError(f"syntax error: unexpected character {shown(error.char)}. Expected {wanted}.")
    token = error.token if isinstance(error, UnexpectedToken) else Token("$END", "")
    if token.type == "$END":
        return InputError(unexpected("", wanted))
    return InputError(unexpected(token, wanted) + " Is a semicolon missing before it?" * ("SEMICOLON" in accepted))


def unexpected(text: str, wanted: str) -> str:
    """The `text` is empty at the end."""
    if not text:
        return f"syntax error: the text ends too early. Expected {wanted}. Is it truncated, or is a bracket missing?"
    return f"syntax error: unexpected {shown(text)}. Expected {wanted}."


def _described(terminals: set[str], parser: Lark) -> str:
    """Those that start an expression count as one, and so do the operators that go on with one."""
    words = list[str]()
    if "NUMBER" in terminals:
        words, terminals = ["an expression"], terminals - _STARTING
    elif "TIMES" in terminals:
        words, terminals = ["an operator"], terminals - _CONTINUING
    words += sorted(_IN_WORDS.get(name) or repr(parser.get_terminal(name).pattern.value) for name in terminals)
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


# PRISM's `system ... endsystem`: which commands of which modules fire together, and under what name.

MAX_JOINTS, MAX_DEPTH = 20_000, 200


class Joint(NamedTuple):
    """One command with its action from each of these modules fires at once. A hidden one has no `name`."""

    name: str | None
    actions: tuple[tuple[str, str], ...]


def name_of(action: object) -> str | None:
    """Of one of a model's actions, as a reward knows it."""
    return action.name if isinstance(action, Joint) else action if isinstance(action, str) else None


class _Process(NamedTuple):
    """`alphabet` also has the names that can never fire, since they still block a partner."""

    joints: list[Joint]
    alphabet: frozenset[str]


def composed(systems: Sequence[Any], alphabets: Mapping[str, Sequence[str]], source: Source) -> list[Joint]:
    """By the first system, which may name the others. `alphabets` has each module's actions."""
    where = source.line(next(systems[0].scan_values(lambda token: True)).line)
    named = {str(tree.children[0]): tree.children[1] for tree in systems if len(tree.children) == 2}
    if len(named) < len(systems) and len(systems) > 1:
        raise error_at(where, "several systems each need a name of their own.")
    composer = _Composer(named, alphabets)
    with at(where):
        joints = composer.process(systems[0].children[-1], 0).joints
        for name in (name for name in alphabets if name not in composer.used):
            raise InputError(f"the module {name} does not appear in system ... endsystem.")
    return joints


class _Composer:
    def __init__(self, systems: Mapping[str, Any], alphabets: Mapping[str, Sequence[str]]) -> None:
        self._systems, self._alphabets = systems, alphabets
        self.used: set[str] = set()

    def process(self, tree: Any, depth: int) -> _Process:
        if depth > MAX_DEPTH:
            raise InputError(f"system ... endsystem is circular, or nested deeper than the limit of {MAX_DEPTH}.")
        if tree.data == "unbracketed":
            raise InputError("||, ||| and |[ ]| have no order among themselves. Give them brackets.")
        if tree.data == "component":
            return self._component(str(tree.children[0]), depth)
        first, *rest = tree.children
        found = self.process(first, depth + 1)
        if tree.data == "hiding":
            return _renamed(found, dict.fromkeys(map(str, rest[0].children)))
        if tree.data == "relabelling":
            return _renamed(found, dict(zip(map(str, rest[::2]), map(str, rest[1::2]), strict=True)))
        listed = frozenset(map(str, rest.pop(0).children)) if tree.data == "synchronised" else frozenset[str]()
        for other in (self.process(each, depth + 1) for each in rest):
            found = _beside(found, other, found.alphabet & other.alphabet if tree.data == "parallel" else listed)
        return found

    def _component(self, name: str, depth: int) -> _Process:
        if name in self._systems:
            return self.process(self._systems[name], depth + 1)
        if name not in self._alphabets:
            raise unknown("module", name, self._alphabets)
        if name in self.used:
            raise InputError(f"the module {shown(name)} appears twice in system ... endsystem.")
        self.used.add(name)
        actions = dict.fromkeys(self._alphabets[name])
        return _Process([Joint(action, ((name, action),)) for action in actions], frozenset(actions))


def _renamed(process: _Process, names: Mapping[str, str | None]) -> _Process:
    joints = [joint._replace(name=names.get(joint.name or "", joint.name)) for joint in process.joints]
    return _Process(joints, frozenset(filter(None, (names.get(name, name) for name in process.alphabet))))


def _beside(left: _Process, right: _Process, shared: frozenset[str]) -> _Process:
    joints = [joint for joint in (*left.joints, *right.joints) if joint.name not in shared]
    for name in sorted(shared):
        sides = ([joint.actions for joint in side.joints if joint.name == name] for side in (left, right))
        pairs = itertools.islice(itertools.product(*sides), MAX_JOINTS + 1)
        joints += [Joint(name, one + other) for one, other in pairs]
        if len(joints) > MAX_JOINTS:
            raise LimitError(f"system ... endsystem passes the limit of {MAX_JOINTS:,} ways to synchronise.")
    return _Process(joints, left.alphabet | right.alphabet)
