"""PRISM's modelling language, for DTMCs and CTMCs."""

import re
from pathlib import Path
from typing import Any

from jaxrare.families.markov.expressions.expression import BOOL, INT, REAL, Expr, constant
from jaxrare.families.markov.expressions.scope import Node, Renaming, Scope, at, error_at
from jaxrare.families.markov.models.rules import Rules, add_command, variables_of
from jaxrare.families.markov.models.transitions import MAX_BRANCHES, check_size
from jaxrare.families.markov.readers.initial_state import with_initial
from jaxrare.families.markov.readers.prism_syntax import Joint, Source, composed, without_comments
from jaxrare.formats.text import read_text
from jaxrare.runtime.errors import InputError, LimitError, shown, unknown

_TYPES = {"dtmc": "dtmc", "probabilistic": "dtmc", "ctmc": "ctmc", "stochastic": "ctmc"}
_OTHER_TYPE = re.compile(
    r"^[ \t]*(mdp|nondeterministic|pta|pomdp|popta|ctmdp|smg|csg|lts|ma|idtmc|imdp)\b(?=[ \t]*(?:$|\w))", re.M
)
_UNSUPPORTED = {
    "invariant ... endinvariant": r"\bendinvariant\b",
    "observables ... endobservables": r"\bendobservables\b",
    "player ... endplayer": r"\bendplayer\b",
    "an interval of probabilities": r"->\s*\[[^][;]*,[^][;]*\]\s*:",
}
# The variables and commands as they were written, and the names to put in place of theirs.
_Module = tuple[list[Any], Renaming]
# For a module and one of its actions, the ways in which they fire.
_Joints = dict[tuple[str, str], list[Joint]]


def read_prism(path: Path, scope: Scope, default_type: str | None) -> Rules:
    text, source = without_comments(read_text(path)), Source(path)

    def line_of(match: re.Match[str]) -> str:
        return source.line(text.count("\n", 0, match.start()) + 1)

    if other := _OTHER_TYPE.search(text):
        raise error_at(
            line_of(other), f"the model's type is {other[1]} ({other[1].upper()}); only dtmc and ctmc are supported."
        )
    for construct, pattern in _UNSUPPORTED.items():
        for found in (match for match in re.finditer(rf'"[^"\n]*"|({pattern})', text) if match[1]):
            raise error_at(line_of(found), f"{construct} is not supported.")
    sections: dict[str, list[Any]] = {}
    for tree in source.parse(text, "model").children:
        sections.setdefault("module" if tree.data == "renamed" else str(tree.data), []).append(tree)
    if "module" not in sections:
        raise InputError(f"{path} holds no module. Is it empty or truncated?")
    types = {_TYPES[tree.children[0]] for tree in sections.get("model_type", ())} or {default_type or ""}
    if types == {""}:
        raise error_at(source.line(1), "no model type is stated, which PRISM reads as an MDP. State dtmc or ctmc.")
    if len(types) > 1:
        raise error_at(source.line(sections["model_type"][-1].children[0].line), "two model types are stated.")
    for tree in (tree for kind in ("constant", "formula", "label") for tree in sections.get(kind, ())):
        source.declare(scope, tree)
    for position, tree in enumerate(sections.get("rewards", ()), 1):
        label, *items = tree.children
        name = (label or str(position)).strip('"')
        if name in scope.rewards:
            raise error_at(source.line(label and label.line), f"a second reward structure is named {shown(name)}.")
        scope.rewards[name] = items
    scope.check_given()
    return _Builder(source, scope, Rules(types.pop())).build(sections)


class _Builder:
    def __init__(self, source: Source, scope: Scope, rules: Rules) -> None:
        self.source, self.scope, self.rules = source, scope, rules
        self.owners: dict[str, str | None] = {}
        self._branches = 0

    def build(self, sections: dict[str, list[Any]]) -> Rules:
        modules, scope, rules = self._modules(sections["module"]), self.scope, self.rules
        initial = [tree.children[0] for tree in sections.get("initial", ())]
        for tree in sections.get("global_variable", ()):
            self._variable(tree.children[0], None, {}, bool(initial))
        for name, (parts, renaming) in modules.items():
            for part in (part for part in parts if part.data == "variable"):
                self._variable(part, name, renaming, bool(initial))
        joints = self._joints(sections["system"], modules) if "system" in sections else None
        for name, (parts, renaming) in modules.items():
            for part in (part for part in parts if part.data == "command"):
                self._command(part, name, renaming, joints)
        check_size(rules)
        for tree in (*sections.get("formula", ()), *sections.get("label", ())):
            name, where = str(tree.children[0]), tree.children[1].where
            value = scope.resolve(Node("name" if tree.data == "formula" else "label", (), where, name.strip('"')))
            if tree.data == "label":
                rules.label(name.strip('"'), value)
        if len(initial) > 1:
            raise error_at(initial[1].where, "a second init ... endinit.")
        for node in initial:
            with at(node.where):
                rules = with_initial(rules, scope.resolve(node, BOOL, "init ... endinit"), variables_of(rules))
        return rules

    def _modules(self, trees: list[Any]) -> dict[str, _Module]:
        bases: dict[str, _Module] = {str(t.children[0]): (t.children[1:], {}) for t in trees if t.data == "module"}
        formulas = {name for name, definition in self.scope.definitions.items() if definition.type is None}
        modules: dict[str, _Module] = {}
        parts = 0
        for tree in trees:
            name, *rest = tree.children
            where = self.source.line(name.line)
            with at(where):
                if name in modules:
                    raise InputError(f"the module {name} is declared twice.")
                if tree.data == "renamed":
                    bases[str(name)] = _renamed(bases, formulas, *map(str, rest))
                modules[str(name)] = bases[name]
            if (parts := parts + len(modules[name][0])) > 2 * MAX_BRANCHES:
                raise LimitError(f"{where}: the model passes the limit of {MAX_BRANCHES:,} branches.")
        return modules

    def _joints(self, systems: list[Any], modules: dict[str, _Module]) -> _Joints:
        alphabets = {
            name: [renaming.get(x, str(x)) for part in parts if part.data == "command" and (x := part.children[0])]
            for name, (parts, renaming) in modules.items()
        }
        found: _Joints = {}
        for joint in composed(systems, alphabets, self.source):
            for module_and_action in joint.actions:
                found.setdefault(module_and_action, []).append(joint)
        return found

    def _variable(self, tree: Any, module: str | None, renaming: Renaming, has_init_block: bool) -> None:
        token, kind, start = tree.children
        name, where = renaming.get(token, str(token)), self.source.line(token.line)
        word = INT if kind.data == "range" else str(kind.children[0])
        with at(where):
            if word not in (INT, BOOL):
                raise InputError(f"a variable is a range, an int or a bool, not a {word}.")
            if start is not None and has_init_block:
                raise InputError(f"{name} has an initial value, but the model also has init ... endinit.")
            ends = [self.scope.fixed(end, INT, "a bound", renaming) for end in kind.children if kind.data == "range"]
            default = False if word == BOOL else None
            initial = default if start is None else self.scope.fixed(start, word, "an initial value", renaming)
            self.scope.define(name, self.rules.variable(name, *ends, initial=initial), where)
        self.owners[name] = module

    def _command(self, tree: Any, module: str, renaming: Renaming, joints: _Joints | None) -> None:
        action, guard, *rest = tree.children
        branches = []
        for part in rest:
            if isinstance(part, Node):
                if part.value is not True:
                    raise error_at(part.where, "syntax error: expected an update like (x'=x+1), or true.")
                branches.append((constant(1), dict[str, Expr]()))
            elif part.data == "updates":
                branches.append((constant(1), self._updates(part, module, renaming)))
            else:
                weight = self.scope.resolve(part.children[0], REAL, "a probability or rate", renaming)
                branches.append((weight, self._updates(part.children[1], module, renaming)))
        action = None if action is None else renaming.get(action, str(action))
        with at(guard.where):
            condition = self.scope.resolve(guard, BOOL, "a guard", renaming)
            where = f"{guard.where}, command [{action or ''}] of {module}"
            for key in [action] if joints is None or action is None else joints.get((module, action), []):
                add_command(self.rules, condition, branches, where, key, module)
            if joints is not None:
                self._branches += len(branches) * len(joints.get((module, action or ""), []))
                check_size(self.rules) if self._branches > MAX_BRANCHES else None

    def _updates(self, tree: Any, module: str, renaming: Renaming) -> dict[str, Expr]:
        updates = {}
        for token, value in (update.children for update in tree.children):
            name = renaming.get(token[:-1].strip(), token[:-1].strip())
            with at(self.source.line(token.line)):
                if name not in self.owners:
                    raise unknown("variable", name, self.owners)
                if self.owners[name] not in (None, module):
                    raise InputError(f"the module {module} cannot update {name}, which belongs to {self.owners[name]}.")
                if name in updates:
                    raise InputError(f"{name} is updated twice.")
            kind = variables_of(self.rules)[name].node.type
            updates[name] = self.scope.resolve(value, kind, f"the new value of {name}", renaming)
        return updates


def _renamed(bases: dict[str, _Module], formulas: set[str], base: str, *names: str) -> _Module:
    """All names change at once, so two may swap. The base may itself be an earlier renamed module."""
    if base not in bases:
        raise unknown("module to rename", base, bases)
    parts, before = bases[base]
    renaming = dict(zip(names[::2], names[1::2], strict=True))
    if 2 * len(renaming) < len(names):
        raise InputError("a name is renamed twice.")
    variables, actions = (
        [before.get(part.children[0], part.children[0]) for part in parts if part.data == kind]
        for kind in ("variable", "command")
    )
    for name in (name for name in variables if name not in renaming):
        raise InputError(f"the variable {shown(name)} of {base} must be renamed.")
    for old, new in renaming.items():
        if old in formulas or (new in formulas and old not in actions):
            raise InputError(
                f"the formula {shown(old if old in formulas else new)} cannot be part of a renaming, since formulas "
                "are expanded first. Rename the constants and variables that it reads."
            )
    return parts, renaming | {old: renaming.get(new, new) for old, new in before.items()}
