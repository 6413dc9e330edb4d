"""A Markov chain and its question, as a study's fingerprint reads it.

This is part of the saved format: if it changes, no saved study of such a model can be resumed. So it is written from
the expressions' plain forms, and owes nothing to how kernels compute them.
"""

import hashlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrare.families.family import refuse_certain
from jaxrare.families.markov.expressions.expression import BOOL, INT, Expr, nodes_of, operand_dtype
from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, window_of
from jaxrare.families.markov.models.origin import listing_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.models.transitions import layout_outputs
from jaxrare.families.markov.proposals.proposal import bind
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.events import ending, ranges_of, with_conditions
from jaxrare.families.markov.questions.totals import LongRun, Total, event_of
from jaxrare.families.markov.samplers.summing import reward_outputs

_SIZES: dict[str, Callable[[list[float]], float]] = {"+": sum, "-": sum, "*": math.prod}
_SIZES |= dict.fromkeys(("min", "max", "abs", "?"), max)


def fingerprint(model: Chain | Rules, asked: Reach | Total | LongRun, where: str) -> str:
    digest = hashlib.sha256()
    reach = Reach(asked.states) if isinstance(asked, LongRun) else event_of(asked)
    if isinstance(asked, LongRun):
        digest.update(b"long run")
    if isinstance(model, Rules):
        text, columns = _rules_as_saved(model, reach, asked if isinstance(asked, Total) else None)
        digest.update(text.encode())
    elif isinstance(asked, LongRun):
        columns = [model.matrix.indptr, model.matrix.indices, model.matrix.data, model.start, model.mask(asked.states)]
    else:
        problem, _ = bind(model, asked, CRUDE)
        refuse_certain(problem.certain, where)
        columns = [problem.offsets, problem.successor, problem.probability]
        columns += [] if problem.reward is None else [problem.reward]
    if reach.time is not None:
        columns += [np.array(reach.time)]
    timed = reach.time is not None or isinstance(asked, LongRun)
    if timed and (chain := listing_of(model)) and (rates := exit_rates(chain)) is not None:
        columns += [rates]
    for column in columns:
        digest.update(column.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _rules_as_saved(rules: Rules, reach: Reach, total: Total | None) -> tuple[str, list[np.ndarray]]:
    """The structure as text, and the numbers."""
    reach, (outputs, shape) = with_conditions(rules, reach), layout_outputs(rules, values=False)
    (steps, step_numbers), (ends, end_numbers) = _listing(outputs), _listing(ending(reach))
    text = f"(Layout(program={steps}, actions={shape}), {ends}, {window_of(reach)})"
    columns = [np.array(list(ranges_of(rules, reach).values())).T, step_numbers, end_numbers, np.zeros(1)]
    if total is None:
        return text, columns
    reward, reward_numbers = _listing(reward_outputs(rules, total))
    return f"{text}({reward}, {total.over == 'states entered'})", [*columns, reward_numbers]


def _listing(outputs: Sequence[Expr]) -> tuple[str, np.ndarray]:
    """A line for each distinct operation, and apart from those the constants that may be swept."""
    outputs, lines, place, numbers = _plain(outputs), dict[tuple, int](), dict[int, int](), list[float]()

    def line(*parts: object) -> int:
        return lines.setdefault(parts, len(lines))

    def operand(arg: Expr, dtype: str) -> int:
        return place[id(arg)] if arg.dtype in ("bool", dtype) else line("cast", place[id(arg)], dtype)

    for node in nodes_of(outputs):
        if node.args:
            place[id(node)] = line(node.op, tuple(operand(arg, operand_dtype(node)) for arg in node.args), node.dtype)
        elif node.traced:
            place[id(node)] = line("constant", len(numbers), node.dtype)
            numbers.append(node.value)
        else:
            place[id(node)] = line("literal" if node.is_constant else "variable", node.value, node.dtype)
    return f"Program(code={tuple(lines)}, outputs={tuple(place[id(node)] for node in outputs)})", np.array(
        [*numbers, 0]
    )


def _plain(outputs: Sequence[Expr]) -> list[Expr]:
    """Not recursive, since a long sum is a deep tree."""
    done: dict[int, Expr] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting[-1]
        parts = node.args if node.plain is None else (node.plain,)
        if missing := [part for part in parts if id(part) not in done]:
            waiting += missing
            continue
        if id(waiting.pop()) in done:
            continue
        args = tuple(done[id(part)] for part in parts)
        if node.plain is not None or not args:
            done[id(node)] = args[0] if args else node
        else:
            sizes = [arg.size for arg in args if arg.type != BOOL]
            size = _SIZES[node.op](sizes) if node.type == INT and node.op in _SIZES else math.inf
            done[id(node)] = Expr(node.op, node.type, args, size=size)
    return [done[id(node)] for node in outputs]
