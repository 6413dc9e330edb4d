"""The rewards beside a PRISM export: those of states (.srew), and those of transitions (.trew)."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.readers.explicit import content_of, header_of, is_index, state_number, transitions_on
from jaxrare.formats.text import at_line, parse_number, unpacked_name
from jaxrare.runtime.errors import InputError, shown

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
