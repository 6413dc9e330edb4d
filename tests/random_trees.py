"""Random fault trees in Galileo's format, with every kind of gate, shared events and shared spares."""

import random

from jaxrare.families.fault_trees.structure import translation_of


class _Maker:
    def __init__(self, seed, events, rates, nesting):
        self.random, self.left, self.rates, self.nesting = random.Random(seed), events, rates, nesting
        self.lines, self.events, self.gates, self.count = [], [], [], 0

    def name(self, prefix):
        self.count += 1
        return f"{prefix}{self.count}"

    def event(self, may_be_odd=True):
        name, draw = self.name("E"), self.random.random() if may_be_odd else 1
        law = f"lambda={self.rates(self.random):.3g}"
        if draw < 0.07:
            law = f"prob={self.random.choice([0.1, 0.3, 0.75])}"
        elif draw < 0.17:
            law += f" phases={self.random.choice([2, 3])}"
        elif draw < 0.2:
            law = "lambda=0"
        self.lines.append(f'"{name}" {law} dorm={self.random.choice([0, 0, 0.3, 1])};')
        self.events.append(name)
        self.left -= 1
        return name

    def gate(self, kind, inputs, listed=True):
        name = self.name("G")
        self.lines.append(f'"{name}" {kind} ' + " ".join(f'"{each}"' for each in inputs) + ";")
        self.gates += [name] * listed
        return name

    def subtree(self, depth, sharable, pool):
        """`sharable` has the elements of the same spare module, and `pool` the spares that its gates share."""
        if sharable and self.random.random() < 0.2:
            return self.random.choice(sharable)
        if depth == 0 or self.left < 2 or (depth < 3 and self.random.random() < 0.25):
            name = self.event()
        else:
            kind = self.random.choice(["and", "or", "or", "vot", "pand", "por", "spare", "spare"])
            name = self.spare_gate(depth, pool) if kind == "spare" else self.plain_gate(kind, depth, sharable, pool)
        sharable.append(name)
        return name

    def plain_gate(self, kind, depth, sharable, pool):
        inputs = [self.subtree(depth - 1, sharable, pool) for _ in range(self.random.choice([2, 2, 3]))]
        inputs = list(dict.fromkeys(inputs))
        return self.gate(f"{self.random.randint(1, len(inputs))}of{len(inputs)}" if kind == "vot" else kind, inputs)

    def spare_gate(self, depth, pool):
        def unit():
            return self.subtree(depth - 1, [], []) if self.random.random() < self.nesting else self.event()

        inputs = [unit()]
        for _ in range(self.random.choice([1, 1, 2])):
            if not pool or self.random.random() < 0.4:
                pool.append(unit())
            inputs.append(self.random.choice(pool))
        return self.gate(self.random.choice(["wsp", "csp", "hsp"]), list(dict.fromkeys(inputs)))

    def constraint(self):
        kind = self.random.choice(["fdep", "fdep", "pdep=0.4", "seq", "mutex"])
        if kind in ("seq", "mutex"):
            among = self.events + self.gates * (self.random.random() < 0.25)
            self.gate(kind, self.random.sample(among, min(len(among), self.random.choice([2, 2, 3]))), listed=False)
            return
        events = self.random.sample(self.events, min(len(self.events), self.random.choice([1, 1, 2])))
        others = [each for each in self.events + self.gates if each not in events]
        trigger = self.random.choice(others) if others and self.random.random() < 0.6 else self.event(may_be_odd=False)
        self.gate(kind, [trigger, *events], listed=False)


def random_tree(
    seed, events=9, depth=3, rates=lambda draw: draw.uniform(0.2, 2), constraints=(0, 1, 1, 2, 3), nesting=0.3
):
    """It has about this many basic events. `nesting` is the chance that a spare is a subtree."""
    maker = _Maker(seed, events, rates, nesting)
    top = maker.plain_gate(maker.random.choice(["and", "or", "or", "vot", "pand"]), depth, [], [])
    for _ in range(maker.random.choice(constraints) * (len(maker.events) > 1)):
        maker.constraint()
    maker.random.shuffle(maker.lines)
    return "\n".join([f'toplevel "{top}";', *maker.lines]) + "\n"


def departs_from_storm(model):
    """Storm lets dormancy, triggers and restrictions act on an event's last phase alone."""
    tree = translation_of(model).tree
    return any(
        event.phases > 1 and (event.module is not None or tree.dependencies[index] or tree.restrictions[index])
        for index, event in tree.events.items()
    )
