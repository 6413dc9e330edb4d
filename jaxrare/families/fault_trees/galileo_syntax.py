"""The statements of a Galileo file, and what each declares before its names are looked up."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.fault_trees.tree import DEPENDENCY, MUTEX, PAND, POR, SEQ, SPARE, VOTE, Event, Gate
from jaxrare.families.markov.expressions.expression import REAL
from jaxrare.families.markov.expressions.scope import Definition, Scope, at
from jaxrare.families.markov.readers.prism_syntax import COMMENT, Source, without_comments
from jaxrare.formats.text import at_line, parse_number, read_text
from jaxrare.runtime.errors import InputError, LimitError, shown, unknown, whole_number

MAX_STATEMENTS = 100_000
_TOKEN = re.compile(r'"[^"\n]*"|(?i:pand|por)<=|[;="\n]|[^\s;="]+')

MAX_PHASES, MAX_RATE = 10_000, 1e12
_PRIORITY = re.compile(r"(pand|por)(-incl|<=|-excl|<)?")
_VOTE = re.compile(r"vot([0-9]{1,9})|([0-9]{1,9})of([0-9]{1,9})")
_PLAIN = {"seq": SEQ, "mutex": MUTEX, "fdep": DEPENDENCY} | dict.fromkeys(("wsp", "csp", "hsp", "spare"), SPARE)
GATE_WORDS = ("and", "or", "2of3", "vot2", "pand", "por", "pdep", *_PLAIN)
_ATTRIBUTES = ("lambda", "dorm", "prob", "phases", "repair", "interval", "cov", "res", "repl")
WEIBULL, LOGNORMAL = _OTHER_LAWS = ("shape", "rate"), ("mean", "stddev")


class Word(NamedTuple):
    """`text` is without its quotes."""

    text: str
    line: int
    is_quoted: bool = False

    def is_the(self, keyword: str) -> bool:
        return not self.is_quoted and self.text.lower() == keyword


def statements(path: Path) -> Iterator[list[Word]]:
    text = read_text(path)
    for comment in COMMENT.finditer(text):
        if comment[0].startswith("/*") and not comment[0][2:].endswith("*/"):
            raise at_line(path, text.count("\n", 0, comment.start()) + 1, "this comment is never closed.")
    line, count, words = 1, 0, list[Word]()
    for match in _TOKEN.finditer(without_comments(text)):
        token = match[0]
        if token == "\n":
            line += 1
        elif token == '"':
            raise at_line(path, line, "a name's quotes are not closed.")
        elif token != ";":
            words.append(Word(token.strip('"'), line, token[0] == '"'))
        elif words:
            if (count := count + 1) > MAX_STATEMENTS:
                raise LimitError(f"{path}, line {line}: more statements than the limit of {MAX_STATEMENTS:,}.")
            yield words
            words = []
    if words:
        raise at_line(path, words[-1].line, f"a semicolon is missing after {shown(words[-1].text)}.")


def attributes(path: Path, words: list[Word]) -> dict[str, Word]:
    """From `key=value key=value ...`."""
    found: dict[str, Word] = {}
    for start in range(0, len(words), 3):
        key, *rest = words[start : start + 3]
        if len(rest) < 2 or not rest[0].is_the("=") or key.is_quoted:
            raise at_line(path, key.line, f"expected name=value, not {shown(key.text)}. Is a semicolon missing?")
        if key.text.lower() in found:
            raise at_line(path, key.line, f"{key.text} is given twice.")
        found[key.text.lower()] = rest[1]
    return found


class Declaration(NamedTuple):
    """A gate's `inputs` are still names. `word` is its type as written, and `chance` that of a `pdep`.

    An event's failure is `uncovered` with that chance, and then fails the top. A Weibull or lognormal one has the
    parameters of its `law`.
    """

    name: Word
    element: Event | Gate
    inputs: list[Word]
    word: str = ""
    chance: float = 1.0
    has_dormancy: bool = True
    uncovered: float = 0.0
    law: dict[str, float] | None = None


class Declarations:
    """Parameters become constants of the `scope`."""

    def __init__(self, path: Path, scope: Scope) -> None:
        self.path, self._scope = path, scope
        self.top: Word | None = None
        self.by_name: dict[str, Declaration] = {}
        elements = [words for words in statements(path) if not self._heading(words)]
        scope.check_given()
        for name, *rest in elements:
            self._add(name, rest)

    def where(self, word: Word) -> str:
        return f"{self.path}, line {word.line}"

    def _heading(self, words: list[Word]) -> bool:
        first = words[0]
        if not (first.is_the("toplevel") or first.is_the("param")):
            return False
        if len(words) != 2:
            raise at_line(self.path, first.line, f"{first.text} takes one name. Is a semicolon missing?")
        if first.is_the("param"):
            self._scope.define(words[1].text, Definition(None, self.where(first), REAL), self.where(first))
        elif self.top is not None:
            raise at_line(self.path, first.line, f"a second top event; the first is on line {self.top.line}.")
        else:
            self.top = words[1]
        return True

    def _add(self, name: Word, rest: list[Word]) -> None:
        if name.text in self.by_name:
            first = self.by_name[name.text].name.line
            raise at_line(self.path, name.line, f"{shown(name.text)} is declared twice; the first is on line {first}.")
        if not name.text or name.text.startswith("#"):
            raise at_line(self.path, name.line, "a name may not be empty or begin with #. A comment begins with //.")
        if not rest or rest[0].is_quoted:
            raise at_line(self.path, name.line, f"{shown(name.text)} needs a gate's type, or a rate as in lambda=1e-3.")
        is_event = len(rest) > 1 and rest[1].is_the("=") and not rest[0].is_the("pdep")
        self.by_name[name.text] = self._event(name, attributes(self.path, rest)) if is_event else self._gate(name, rest)

    def _gate(self, name: Word, words: list[Word]) -> Declaration:
        word, inputs, chance = words[0].text.lower(), words[1:], 1.0
        if word == "pdep":
            if len(inputs) < 2 or not inputs[0].is_the("="):
                raise at_line(self.path, name.line, "a pdep needs its probability, as in pdep=0.1.")
            chance, inputs = self._number("pdep", inputs[1], 1), inputs[2:]
        for stray in (each for each in inputs if each.is_the("=")):
            raise at_line(self.path, stray.line, f"'=' among the inputs of {shown(name.text)}. Is a semicolon missing?")
        with at(self.where(name)):
            gate = _gate_of(word, len(inputs))
            if len(inputs) < (least := 2 if gate.kind in (SEQ, MUTEX, DEPENDENCY) else 1):
                raise InputError(f"{shown(name.text)} needs at least {least} input{'s' * (least > 1)}.")
        return Declaration(name, gate, inputs, word, chance)

    def _event(self, name: Word, given: dict[str, Word]) -> Declaration:
        for key, value in given.items():
            with at(self.where(value)):
                if key not in (known := (*_ATTRIBUTES, *WEIBULL, *LOGNORMAL)):
                    raise unknown("attribute", key, known)
        most = {"dorm": 1, "prob": 1, "cov": 1, "lambda": MAX_RATE, "repair": MAX_RATE}
        values = {key: self._number(key, value, most.get(key, math.inf)) for key, value in given.items()}
        with at(self.where(name)):
            laws = [keys for keys in (("lambda",), ("prob",), *_OTHER_LAWS) if not values.keys().isdisjoint(keys)]
            if len(laws) != 1 or not values.keys() >= set(laws[0]):
                raise InputError(
                    f"{shown(name.text)} needs either lambda= or prob=; or shape= and rate=; or mean= and stddev=."
                )
            law = {key: values[key] for key in laws[0]} if laws[0] in _OTHER_LAWS else None
            if law and values.get("phases", 1) != 1:
                raise InputError("phases= goes with lambda=.")
            if values.get("repl", 1) != 1:
                raise InputError("replication (repl=) is not supported. Declare each copy.")
            phases = whole_number("phases", values.get("phases", 1), 1, MAX_PHASES)
            if "prob" in values and (phases > 1 or values.get("repair")):
                raise InputError("phases= and repair= go with lambda=, not with prob=.")
            if values.get("res"):
                raise InputError("restoration (res=) is not supported. Leave such failures out of lambda= and cov=.")
        rate = values.get("lambda", 0.0)
        event = Event(rate, values.get("dorm", 1.0), phases, values.get("repair", 0.0), values.get("prob"))
        # Tools write cov=0 for an event that has no coverage model.
        uncovered = 1 - (values.get("cov") or 1)
        return Declaration(name, event, [], has_dormancy="dorm" in values, uncovered=uncovered, law=law)

    def _number(self, key: str, word: Word, most: float) -> float:
        """With parameters it may be an expression, without spaces."""
        with at(self.where(word)):
            if self._scope.definitions and re.search(r"[^0-9.,eE+-]|^[eE]", word.text):
                node = Source(self.path, word.line).parse(word.text, "expr")
                value = float(self._scope.fixed(node, REAL, key))
            else:
                try:
                    value = parse_number(word.text)
                except InputError as error:
                    raise InputError(f"{key}: {error}") from None
            if not (least := -math.inf if key == "mean" else 0) <= value <= most:
                raise InputError(f"{key} must be from {least:g} to {most:g}, not {value:g}.")
        return value


def _gate_of(word: str, inputs: int) -> Gate:
    if word in ("and", "or"):
        return Gate(VOTE, (), inputs if word == "and" else 1)
    if word in _PLAIN or word == "pdep":
        return Gate(_PLAIN.get(word, DEPENDENCY), ())
    if priority := _PRIORITY.fullmatch(word):
        return Gate(PAND if priority[1] == "pand" else POR, (), exclusive=priority[2] in ("-excl", "<"))
    if vote := _VOTE.fullmatch(word):
        threshold = int(vote[1] or vote[2])
        if not 1 <= threshold <= inputs or int(vote[3] or inputs) != inputs:
            raise InputError(f"the gate is {word}, but it has {inputs} inputs.")
        return Gate(VOTE, (), threshold)
    if "insp" in word:
        raise InputError(f"inspections ({shown(word)}) are not supported.")
    raise unknown("type of gate", word, GATE_WORDS)
