"""PRISM's explicit model files: transitions (.tra), labels (.lab) and states (.sta)."""

import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from jaxrare.families.markov.models.chain import (
    MAX_STATES,
    MAX_TRANSITIONS,
    SMALLEST_PROBABILITY,
    Chain,
    RowSumError,
    describe_bad,
    exit_rates,
    set_exit_rates,
)
from jaxrare.families.markov.models.origin import with_starts
from jaxrare.formats.text import at_line, numbered_lines, parse_number, unpacked_name
from jaxrare.runtime.errors import InputError, LimitError, shown

# Labels, or variables, times states.
MAX_ANNOTATIONS = 2 * 10**9
MAX_ISOLATED_STATES = 10**6

_DECLARED_TYPE = re.compile(r"#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)
_LABEL = re.compile(r'([0-9]{1,18})\s*=\s*"([^"]+)"\s*')
_VALUES = re.compile(r"([0-9]+)\s*:\s*\(([^()]*)\)\s*(\[[^][]*\])?")
_ACTION = re.compile(r"[^\d+.-].*")
_TRUTH = {"true": 1.0, "false": 0.0}


def read_explicit(path: Path, model_type: str | None, start: object = None) -> Chain:
    """A CTMC gives its jump chain, which keeps the exit rates."""
    matrix, first_line, rates = read_transitions(path, model_type)
    states = matrix.shape[0]
    label_path, state_path = (_beside(path, suffix) for suffix in (".lab", ".sta"))
    if not label_path.exists():
        raise InputError(
            f"{label_path} is missing. It gives the labels and the initial state of {path.name}; "
            "export it from PRISM with -exportlabels."
        )
    labels = _read_labels(label_path, states)
    variables = _read_states(state_path, states) if state_path.exists() else {}
    initial = np.flatnonzero(labels["init"]) if "init" in labels else np.zeros(1, int)
    if start is None and not len(initial):
        raise InputError(
            f'{label_path} has 0 states labelled "init". Choose a start state or distribution with --start.'
        )
    try:
        chain = Chain(matrix, initial[0] if start is None else start, labels=labels, variables=variables)
    except RowSumError as error:
        hint = " If the entries are rates, pass --type ctmc." if model_type is None else ""
        raise at_line(path, first_line[error.row], f"{error}{hint}") from None
    set_exit_rates(chain, rates)
    return with_starts(chain, initial) if start is None else chain


def _beside(path: Path, suffix: str) -> Path:
    """It may be compressed, or not, whatever the .tra file is."""
    name = unpacked_name(path)
    plain = name.with_suffix(suffix.upper() if name.suffix.isupper() else suffix)
    packed = plain.with_name(f"{plain.name}.gz")
    return packed if packed.exists() and (name != path or not plain.exists()) else plain


def content_of(path: Path, comments: list[str] | None = None) -> Iterator[tuple[int, str]]:
    for number, line in numbered_lines(path):
        if not line.startswith("#"):
            yield number, line
        elif comments is not None and len(comments) < 100:
            comments.append(line)


def header_of(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[int, str]:
    for first in lines:
        return first
    raise InputError(f"{path} is empty.")


def is_index(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19


def state_number(text: str, states: int) -> int:
    if not is_index(text):
        raise InputError(f"{shown(text)} is not a state number.")
    if (state := int(text)) >= states:
        raise InputError(f"there is no state {state}: the states are 0 to {states - 1}.")
    return state


def _sizes(path: Path, number: int, header: str) -> tuple[int, int]:
    fields = header.partition("#")[0].split()
    if len(fields) > 2 and all(map(is_index, fields)):
        raise at_line(path, number, "a header with three numbers is an MDP's; only Markov chains are supported.")
    if len(fields) != 2 or not all(map(is_index, fields)) or int(fields[0]) == 0:
        raise at_line(path, number, f"expected the numbers of states and of transitions, not {shown(header)}.")
    states, transitions = map(int, fields)
    if states > min(MAX_STATES, transitions + MAX_ISOLATED_STATES) or transitions > MAX_TRANSITIONS:
        raise LimitError(
            f"{path}, line {number}: the limits are {MAX_STATES:,} states, {MAX_TRANSITIONS:,} transitions, "
            f"and {MAX_ISOLATED_STATES:,} more states than transitions."
        )
    return states, transitions


def transitions_on(line: str) -> tuple[str, list[Any]]:
    """`source destination value [action]`, or the row form `source value:destination[:action] ...`."""
    source, *fields = line.partition("#")[0].split()
    if fields and ":" not in fields[0]:
        if len(fields) == 2 or (len(fields) == 3 and _ACTION.fullmatch(fields[2])):
            return source, [(fields[1], fields[0])]
    elif fields and all(field.count(":") in (1, 2) for field in fields):
        return source, [field.split(":")[:2] for field in fields]
    raise InputError(
        f"expected 'source destination value' and perhaps an action, not {shown(line)}. Is the file truncated?"
    )


def read_transitions(path: Path, model_type: str | None) -> tuple[sparse.coo_array, np.ndarray, np.ndarray | None]:
    """The matrix, with a self-loop in each deadlock; the line on which each row begins; a CTMC's exit rates."""
    comments: list[str] = []
    lines = content_of(path, comments)
    number, header = header_of(path, lines)
    for declared in filter(None, map(_DECLARED_TYPE.match, comments)):
        if declared[1].lower() not in ("dtmc", "ctmc") or model_type not in (None, declared[1].lower()):
            raise InputError(f"{path} says that it holds a {shown(declared[1])}, not a {model_type or 'Markov chain'}.")
        model_type = declared[1].lower()
    states, expected = _sizes(path, number, header)
    sources, destinations, numbers, values = array("q"), array("q"), array("q"), array("d")
    for number, line in lines:
        try:
            source, transitions = transitions_on(line)
            for text, destination in transitions:
                value = parse_number(text)
                if value != 0 and value < SMALLEST_PROBABILITY:
                    raise InputError(f"the entry is {describe_bad(value)}.")
                sources.append(state_number(source, states))
                destinations.append(state_number(destination, states))
                values.append(value)
                numbers.append(number)
            if len(values) > expected:
                raise InputError(f"more transitions than the {expected} that the header announces.")
        except InputError as error:
            raise at_line(path, number, error) from None
    if len(values) < expected:
        raise at_line(path, number, f"the file is truncated: it ends after {len(values)} of {expected} transitions.")

    row, column, value_of = np.array(sources), np.array(destinations), np.array(values)
    first_line = np.full(states, number)
    np.minimum.at(first_line, row, np.array(numbers))
    rates = np.bincount(row, value_of, states) if model_type == "ctmc" else None
    if rates is not None:
        row, column, value_of = (x[value_of > 0] for x in (row, column, value_of))
        value_of = value_of / rates[row]
    stuck = np.flatnonzero(np.bincount(row, minlength=states) == 0)
    entries = np.append(value_of, np.ones(len(stuck))), (np.append(row, stuck), np.append(column, stuck))
    return sparse.coo_array(entries, shape=(states, states)), first_line, rates


def _check_names(path: Path, number: int, names: list[str], states: int) -> None:
    if len(names) * states > MAX_ANNOTATIONS:
        raise LimitError(f"{path}, line {number}: names times states exceed the limit of {MAX_ANNOTATIONS:,}.")
    if len(set(names)) < len(names):
        raise at_line(path, number, "a name is declared twice.")


def _read_labels(path: Path, states: int) -> dict[str, np.ndarray]:
    lines = content_of(path)
    number, header = header_of(path, lines)
    declared = _LABEL.findall(header)
    names = {int(index): name for index, name in declared}
    if _LABEL.sub("", header) or len(names) < len(declared):
        raise at_line(path, number, f'expected distinct labels like 0="init" 1="down", not {shown(header)}.')
    _check_names(path, number, list(names.values()), states)
    labels = {name: np.zeros(states, bool) for name in names.values()}
    for number, line in lines:
        state, _, indices = line.partition("#")[0].partition(":")
        try:
            if not indices.strip():
                raise InputError(f"expected 'state: label numbers', not {shown(line)}. Is the file truncated?")
            for index in indices.split():
                if not is_index(index) or int(index) not in names:
                    raise InputError(f"the header declares no label number {shown(index)}.")
                labels[names[int(index)]][state_number(state.strip(), states)] = True
        except InputError as error:
            raise at_line(path, number, error) from None
    return labels


def _read_states(path: Path, states: int) -> dict[str, np.ndarray]:
    lines = content_of(path)
    number, header = header_of(path, lines)
    names = [name.strip() for name in header[1:-1].split(",")]
    if header[0] + header[-1] != "()" or not all(names):
        raise at_line(path, number, f"expected the variables' names like (x,y), not {shown(header)}.")
    _check_names(path, number, names, states)
    table, seen, boolean = np.zeros((states, len(names))), np.zeros(states, bool), None
    for number, line in lines:
        try:
            match = _VALUES.fullmatch(line)
            fields = [field.strip().lower() for field in match[2].split(",")] if match else []
            if not match or len(fields) != len(names):
                raise InputError(f"expected 'state:(values)' with {len(names)} values, not {shown(line)}.")
            state, kinds = state_number(match[1], states), [field in _TRUTH for field in fields]
            if seen[state]:
                raise InputError(f"state {state} is listed twice.")
            if boolean not in (None, kinds):
                raise InputError("a variable is true or false in one state and a number in another.")
            table[state] = [_TRUTH[field] if field in _TRUTH else parse_number(field) for field in fields]
            seen[state], boolean = True, kinds
        except InputError as error:
            raise at_line(path, number, error) from None
    if boolean is None or not seen.all():
        raise at_line(path, number, f"the file is truncated: it lists {seen.sum()} of {states} states.")
    return {name: column == 1 if flag else column for name, column, flag in zip(names, table.T, boolean, strict=True)}


# The rewards beside a PRISM export: those of states (.srew), and those of transitions (.trew).

_NAME = re.compile(r'#\s*Reward structure:?\s*"([^"]+)"', re.IGNORECASE)


@dataclass(frozen=True)
class RewardFiles:
    """For m.tra they are m.srew and m.trew; or m1.srew, m2.srew and so on. They are read on demand."""

    transitions: Path
    # Its place among a scope's reward structures.
    KEY: ClassVar[str] = '"files"'

    def structures(self) -> dict[str, Callable[[Chain], tuple[np.ndarray, np.ndarray]]]:
        """By name, or else by number. Each gives the two parts of `Rewards`."""
        folder, stem = self.transitions.parent, unpacked_name(self.transitions).stem
        pattern = re.compile(rf"{re.escape(stem)}([0-9]{{0,3}})\.([st])rew(?:\.gz)?", re.IGNORECASE)
        numbered: dict[int, dict[str, Path]] = {}
        for path in sorted(folder.iterdir()):
            # model2.srew belongs to model2.tra, if there is one.
            if (match := pattern.fullmatch(path.name)) and not (match[1] and _has_model(folder, stem + match[1])):
                numbered.setdefault(int(match[1] or 0), {}).setdefault(match[2].lower(), path)
        if len(numbered) > 1 and 0 in numbered:
            raise InputError(f"Reward files of {stem} lie beside it both with and without a number. Keep one kind.")
        # A structure without any reward may have no file, and still keeps its position.
        files = [
            numbered.get(number, {}) for number in range(min(min(numbered, default=1), 1), max(numbered, default=0) + 1)
        ]
        return {_name_in(paths) or str(number): partial(_rewards, paths) for number, paths in enumerate(files, 1)}


def _has_model(folder: Path, stem: str) -> bool:
    return any((folder / f"{stem}{suffix}").exists() for suffix in (".tra", ".tra.gz"))


def _name_in(paths: dict[str, Path]) -> str | None:
    names = set[str]()
    for path in paths.values():
        comments: list[str] = []
        header_of(path, content_of(path, comments))
        names |= {match[1] for match in map(_NAME.match, comments) if match}
    if len(names) > 1:
        raise InputError(f"{' and '.join(map(str, paths.values()))} name different reward structures.")
    return min(names, default=None)


def _rewards(paths: dict[str, Path], chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    of_states, of_transitions = np.zeros(chain.states), np.zeros(chain.states)
    if "s" in paths:
        _, (states, _), values = _entries(paths["s"], chain.states, _state_reward)
        of_states[states] = values
    if "t" in paths:
        lines, cells, values = _entries(paths["t"], chain.states, _transition_rewards)
        chances = chain.matrix[cells] if len(lines) else np.zeros(0)
        for index in np.flatnonzero((chances == 0) & (values != 0))[:1]:
            raise at_line(
                paths["t"], lines[index], f"the model has no transition {cells[0][index]} -> {cells[1][index]}."
            )
        rates = exit_rates(chain)
        of_transitions = np.bincount(cells[0], chances * values, chain.states) * (1 if rates is None else rates)
    return of_states, of_transitions


def _state_reward(line: str) -> Iterator[tuple[str, str, str]]:
    fields = line.partition("#")[0].split()
    if len(fields) != 2:
        raise InputError(f"expected 'state reward', not {shown(line)}. Is the file truncated?")
    yield fields[0], fields[0], fields[1]


def _transition_rewards(line: str) -> Iterator[tuple[str, str, str]]:
    source, transitions = transitions_on(line)
    return ((source, destination, value) for value, destination in transitions)


def _entries(
    path: Path, states: int, entries_on: Callable[[str], Iterator[tuple[str, str, str]]]
) -> tuple[list[int], tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Each entry's line, its two states and its reward."""
    lines = content_of(path)
    number, header = header_of(path, lines)
    sizes = header.partition("#")[0].split()
    if len(sizes) != 2 or not all(map(is_index, sizes)) or int(sizes[0]) != states:
        raise at_line(
            path, number, f"expected the model's {states} states and a number of rewards, not {shown(header)}."
        )
    found: dict[tuple[int, int], tuple[int, float]] = {}
    for number, line in lines:
        try:
            for source, destination, text in entries_on(line):
                cell, value = (state_number(source, states), state_number(destination, states)), parse_number(text)
                if value < 0:
                    raise InputError(f"a reward may not be negative, but is {value:g}.")
                if cell in found:
                    raise InputError(f"line {found[cell][0]} has given this reward already.")
                found[cell] = number, value
            if len(found) > int(sizes[1]):
                raise InputError(f"more rewards than the {sizes[1]} that the header announces.")
        except InputError as error:
            raise at_line(path, number, error) from None
    if len(found) < int(sizes[1]):
        raise at_line(path, number, f"the file is truncated: it ends after {len(found)} of {sizes[1]} rewards.")
    sources, destinations = np.array(list(found), np.int64).reshape(-1, 2).T
    return [line for line, _ in found.values()], (sources, destinations), np.array([x for _, x in found.values()])
