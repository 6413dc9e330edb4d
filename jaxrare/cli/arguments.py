"""The flags that commands share, and their text turned into values."""

import csv
import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.models import OptionInfo

from jaxrare.families.table import method_names
from jaxrare.formats.text import parse_number
from jaxrare.runtime.errors import InputError, LimitError, shown
from jaxrare.runtime.user_code import is_in_file

_LONGEST_RANGE = 10_000


def text_flag(name: str, metavar: str, help: str) -> OptionInfo:
    return Option(name, metavar=metavar, help=help)


Model = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A built-in's name; a PRISM, JANI, .tra, Galileo, SBML or network file; or file.py:function.",
    ),
]
Property = Annotated[str | None, text_flag("--property", "TEXT", "PRISM's syntax, or a name in --properties.")]
Properties = Annotated[Path | None, text_flag("--properties", "FILE", "A file of properties.")]
Const = Annotated[list[str] | None, text_flag("--const", "K=V,...", "The model's constants.")]
RangedConst = Annotated[
    list[str] | None, text_flag("--const", "K=V,...", "Constants. K=FIRST:STEP:LAST gives a curve.")
]
All = Annotated[bool, Option("--all", help="Answer as a table, even if there is just one property.")]
Plot = Annotated[Path | None, text_flag("--plot", "FILE", "Draw the curves of ranged constants as a PNG file.")]
Type = Annotated[str | None, text_flag("--type", "dtmc|ctmc", "For a file that does not say.")]
Start = Annotated[
    str | None,
    text_flag("--start", "S|S=P,...|X=V,...", "A matrix's start state or distribution; or variables' values."),
]
Terminals = Annotated[str | None, text_flag("--terminals", "A,B,...", "A network's terminals, by label or id.")]
FailureProbability = Annotated[str | None, text_flag("--failure-probability", "Q", "That of every link.")]
Method = Annotated[str, text_flag("--method", "NAME", f"{', '.join(method_names())}; or file.py:name.")]
Options = Annotated[list[str] | None, text_flag("--option", "K=V,...", "The method's; `jaxrare methods` lists them.")]
Seed = Annotated[str, text_flag("--seed", "N", "One seed gives one result.")]
Confidence = Annotated[str, text_flag("--confidence", "LEVEL", "The level of intervals.")]
MaxStates = Annotated[str | None, text_flag("--max-states", "N", "List no more states than this. Default: 2e6.")]
MaxSteps = Annotated[str | None, text_flag("--max-steps", "N", "Truncate a path at this length. Default: 1e6.")]
ChunkSize = Annotated[str | None, text_flag("--chunk-size", "N", "The paths that a device holds at once.")]
SavedProposal = Annotated[
    str | None, text_flag("--proposal", "FILE", "A saved proposal, a model, or file.py:function.")
]
Sweep = Annotated[str, text_flag("--sweep", "NAME=V1,V2,...", "A constant and its values; 1/20 is a number.")]
Factors = Annotated[
    list[str], text_flag("--sweep", "NAME=V1,V2,...", "A constant, method or option.NAME, and its values. Repeatable.")
]
MoreMoments = Annotated[str | None, text_flag("--moments", "K,...", "Further orders k, beside 2, 3 and 4.")]
NoCache = Annotated[
    bool, Option("--no-cache", envvar="JAXRARE_NO_CACHE", help="Neither read nor write compiled kernels on disk.")
]
Coordinator = Annotated[str | None, text_flag("--coordinator", "HOST:PORT", "Where process 0 listens for the others.")]
Processes = Annotated[str | None, text_flag("--processes", "N", "How many share the run. Default: srun's or mpirun's.")]
ProcessId = Annotated[str | None, text_flag("--process-id", "I", "This one's number, from 0.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]


def number(flag: str, text: str) -> Any:
    """An int if it is written as one, so that no digit of a seed is lost."""
    text = text.strip()
    try:
        return int(text) if re.fullmatch(r"[+-]?[0-9]{1,30}", text) else parse_number(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def numbers(**texts: str | None) -> dict[str, Any]:
    """Keyword arguments for the flags that were given."""
    return {name: number(f"--{name.replace('_', '-')}", text) for name, text in texts.items() if text is not None}


def number_list(flag: str, text: str | None) -> list[float]:
    return [] if text is None else [number(flag, part) for part in text.split(",")]


def pairs(flag: str, texts: list[str] | None, ranges: bool = False) -> dict[str, Any]:
    """K=V,... where a value is a number, true or false, or a word; `level` takes an expression."""
    found: dict[str, Any] = {}
    for pair in re.split(r",(?![^()]*\))", ",".join(texts)) if texts else ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE pairs between commas, not {shown(pair)}.")
        if name in found:
            raise InputError(f"{flag} sets {shown(name)} twice.")
        found[name] = _range(f"{flag} {name}", value) if ranges and ":" in value else _value(flag, name, value)
    return found


def _value(flag: str, name: str, text: str) -> Any:
    is_word = text.replace("-", "_").isidentifier() and text[0] != "-"
    if is_word or (flag == "--option" and (name == "level" or is_in_file(text))):
        return {"true": True, "false": False}.get(text, text)
    return number(f"{flag} {name}", text)


def asked(property: str | None, terminals: str | None) -> str | list[str] | None:
    """The question. A terminal whose name has a comma goes in quotation marks."""
    if terminals is not None and property is not None:
        raise InputError("Give --property for a chain or --terminals for a network, not both.")
    return (
        property
        if terminals is None
        else [
            name.strip()
            for name in next(csv.reader([terminals.replace("\n", " ").replace("\r", " ")], skipinitialspace=True), [])
        ]
    )


def constants(texts: list[str] | None, failure_probability: str | None) -> dict[str, Any]:
    return pairs("--const", texts) | numbers(failure_probability=failure_probability)


def ranged_constants(
    texts: list[str] | None, failure_probability: str | None
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Those with one value, and those with a range."""
    given = pairs("--const", texts, ranges=True) | numbers(failure_probability=failure_probability)
    ranged = {name: value for name, value in given.items() if isinstance(value, list)}
    return {name: value for name, value in given.items() if name not in ranged}, ranged


def _range(flag: str, text: str) -> list[Any]:
    """PRISM's FIRST:STEP:LAST, or FIRST:LAST in steps of 1. Decimals add up as they are written."""
    given = [number(flag, part) for part in text.split(":")]
    if len(given) > 3 or given[-1] < given[0] or (len(given) == 3 and given[1] <= 0):
        raise InputError(f"{flag}: a range is FIRST:STEP:LAST, and rises. It cannot be {shown(text)}.")
    first, step, last = (Fraction(repr(x)) for x in (given if len(given) == 3 else (given[0], 1, given[1])))
    if (count := math.floor((last - first) / step + Fraction(1, 10**9)) + 1) > _LONGEST_RANGE:
        raise LimitError(f"{flag}: a range may have at most {_LONGEST_RANGE:,} values.")
    kind = int if all(isinstance(x, int) for x in given[:-1]) else float
    return [kind(first + index * step) for index in range(count)]


def start_of(text: str | None) -> float | dict[Any, Any] | None:
    if text is None or "=" not in text:
        return None if text is None else number("--start", text)
    given = pairs("--start", [text.replace("&", ",")])
    return (
        given
        if text.strip()[0].isalpha() or text.strip()[0] == "_"
        else {number("--start", s): p for s, p in given.items()}
    )


def sweep_of(text: str) -> dict[str, list[float]]:
    name, _, values = text.partition("=")
    if not values:
        raise InputError(f"--sweep takes NAME=V1,V2,..., not {shown(text)}.")
    return {name.strip(): number_list("--sweep", values)}


def factors_of(texts: list[str]) -> dict[str, list[Any]]:
    """A study's: constants, `method` and `option.NAME`."""
    found: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if name in found:
            raise InputError(f"--sweep gives {shown(name)} twice. Put all its values in one list.")
        words = [word.strip() for word in re.split(r",(?![^()]*\))", values)]
        if values and name.startswith("option."):
            found[name] = [_value("--option", name.removeprefix("option."), word) for word in words]
        elif name == "method" and any(word[:1].isalpha() or is_in_file(word) for word in words):
            found[name] = words
        else:
            found |= sweep_of(text)
    return found
