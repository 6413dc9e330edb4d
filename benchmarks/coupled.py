"""Four families of coupled models that are too large to list, with exact values.

`python benchmarks/coupled.py FOLDER` writes the models, and a list for `scoreboard.py`. A family has alike parts, so
its value is that of a second model, which only counts the parts in each condition. The two are compared when small.
"""

import argparse
import json
import math
from pathlib import Path
from tempfile import TemporaryDirectory

import jaxrare


def module(name, *lines):
    return "\n".join([f"module {name}", *(f"  {line};" for line in lines), "endmodule"])


def model(kind, formulas, *modules):
    return "\n".join([kind, *(f"formula {name} = {text};" for name, text in formulas.items()), *modules]) + "\n"


def count(names, value):
    return "+".join(f"({name}={value}?1:0)" for name in names)


def genes(size, counted):
    """Copies of a gene switch on faster the more protein there is. The protein comes in bursts."""
    level = 3 * size
    on, off = "0.1*(1+protein/60)", "1"
    cell = module(
        "cell",
        f"protein : [0..{level + 2}]",
        f"[] protein<{level} -> 0.7*active : (protein'=protein+1) + 0.2*active : (protein'=protein+3)",
        "[] protein>0 -> 0.4*protein : (protein'=protein-1)",
    )
    question = f"P=? [ F<=40 protein>={level} ]"
    if counted:
        switches = f"[] active<{size} -> ({size}-active)*{on} : (active'=active+1)"
        pool = module("genes", f"active : [0..{size}]", switches, f"[] active>0 -> active*{off} : (active'=active-1)")
        return model("ctmc", {}, cell, pool), question
    copies = [
        module(f"gene{i}", f"g{i} : [0..1]", f"[] g{i}=0 -> {on} : (g{i}'=1)", f"[] g{i}=1 -> {off} : (g{i}'=0)")
        for i in range(size)
    ]
    return model("ctmc", {"active": "+".join(f"g{i}" for i in range(size))}, cell, *copies), question


def retries(size, counted):
    """In each slot one station acts. It is idle, sending or backing off, and collides more in a crowd."""
    clash = f"(0.1+0.6*(sending+waiting)/{size})"
    question = f"P=? [ F<={12 * size} waiting>={size // 2} ]"
    if counted:
        idle, busy, late = f"({size}-sending-waiting)/{size}", f"sending/{size}", f"waiting/{size}"
        branches = [
            f"{idle}*0.15 : (sending'=sending+1)",
            f"{busy}*{clash} : (sending'=sending-1) & (waiting'=waiting+1)",
            f"{busy}*(1-{clash}) : (sending'=sending-1)",
            f"{late}*0.5 : (sending'=sending+1) & (waiting'=waiting-1)",
            f"{idle}*0.85+{late}*0.5 : true",
        ]
        variables = f"sending : [0..{size}]", f"waiting : [0..{size}]"
        return model("dtmc", {}, module("stations", *variables, "[] true -> " + " + ".join(branches))), question
    names = [f"s{i}" for i in range(size)]
    stations = [
        module(
            f"station_{s}",
            f"{s} : [0..2]",
            f"[] {s}=0 -> 0.15 : ({s}'=1) + 0.85 : true",
            f"[] {s}=1 -> {clash} : ({s}'=2) + 1-{clash} : ({s}'=0)",
            f"[] {s}=2 -> 0.5 : ({s}'=1) + 0.5 : true",
        )
        for s in names
    ]
    return model("dtmc", {"sending": count(names, 1), "waiting": count(names, 2)}, *stations), question


def moved(source, destination):
    return f"(n{source}'=n{source}-1) & (n{destination}'=n{destination}+1)"


def counters(size, conditions):
    return [f"n{k} : [0..{size}] init {size if k == 0 else 0}" for k in range(conditions)]


def farm(size, counted):
    """Servers with short queues share a bus that slows as they fill, and traffic comes in surges."""
    arrive, serve = "(surge=1 ? 0.45 : 0.3)", f"(1.2-0.1*jobs/{size})"
    traffic = module("traffic", "surge : [0..1]", "[] surge=0 -> 0.2 : (surge'=1)", "[] surge=1 -> 0.6 : (surge'=0)")
    question = f"S=? [ jobs>={2 * size} ]"
    if counted:
        lines = [f"[] n{k}>0 -> n{k}*{arrive} : {moved(k, k + 1)}" for k in range(3)]
        lines += [f"[] n{k}>0 -> n{k}*{serve} : {moved(k, k - 1)}" for k in range(1, 4)]
        return model("ctmc", {"jobs": "n1+2*n2+3*n3"}, traffic, module("farm", *counters(size, 4), *lines)), question
    names = [f"q{i}" for i in range(size)]
    servers = [
        module(
            f"server_{q}",
            f"{q} : [0..3]",
            f"[] {q}<3 -> {arrive} : ({q}'={q}+1)",
            f"[] {q}>0 -> {serve} : ({q}'={q}-1)",
        )
        for q in names
    ]
    return model("ctmc", {"jobs": "+".join(names)}, traffic, *servers), question


def storage(size, counted):
    """Arrays of disks draw on one shelf of spares, and fail faster while the cooling is out."""
    fail, rebuild, taken = "(hot=1 ? 0.002 : 0.0004)", "2", "(spares'=spares-1)"
    shelf = "global spares : [0..3] init 3;"
    site = module(
        "site",
        "hot : [0..1]",
        "[] hot=0 -> 0.01 : (hot'=1)",
        "[] hot=1 -> 0.5 : (hot'=0)",
        "[] spares<3 -> 0.8*(3-spares) : (spares'=spares+1)",
    )
    if counted:
        lines = [f"[] n{k}>0 -> n{k}*{8 - k}*{fail} : {moved(k, k + 1)}" for k in range(5)]
        lines += [f"[] n{k}>0 & spares>0 -> n{k}*{rebuild} : {moved(k, k - 1)} & {taken}" for k in range(1, 5)]
        return model("ctmc", {}, shelf, site, module("arrays", *counters(size, 6), *lines)), "P=? [ F<=100 n5>0 ]"
    names = [f"a{i}" for i in range(size)]
    arrays = [
        module(
            f"array_{a}",
            f"{a} : [0..5]",
            f"[] {a}<5 -> (8-{a})*{fail} : ({a}'={a}+1)",
            f"[] {a}>0 & {a}<5 & spares>0 -> {rebuild} : ({a}'={a}-1) & {taken}",
        )
        for a in names
    ]
    return model("ctmc", {}, shelf, site, *arrays), f"P=? [ F<=100 {' | '.join(f'{a}=5' for a in names)} ]"


# The size that is asked about, and one at which the whole model can be solved.
FAMILIES = {genes: (36, 5), retries: (48, 6), farm: (24, 4), storage: (14, 3)}


def exact_value(family, size, counted):
    text, question = family(size, counted)
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "model.prism").write_text(text)
        return jaxrare.exact(path, question).value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, cases = parser.parse_args().folder, []
    folder.mkdir(parents=True, exist_ok=True)
    for family, (size, small) in FAMILIES.items():
        whole, counted = (exact_value(family, small, counted) for counted in (False, True))
        if not math.isclose(whole, counted, rel_tol=1e-7):
            raise SystemExit(f"{family.__name__}: the two models differ at size {small}: {whole} and {counted}")
        name, (text, question) = family.__name__, family(size, False)
        (folder / f"{name}.prism").write_text(text)
        value = exact_value(family, size, True)
        cases.append({"name": name, "model": f"{name}.prism", "const": {}, "property": question, "value": value})
        print(name, value)
    (folder / "values.json").write_text(json.dumps({"chains": cases}, indent=1))
