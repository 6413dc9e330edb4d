"""Small SBML models, written from reactions in plain text."""

import re

import libsbml

import jaxrare

MEAN = 'R{"X"}=? [ I=2 ]'
DECAY = {"X": 10}, ["X ->: k*X"], {"k": 0.5}


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].strip().replace("\n", "")


def _references(side, kind):
    found = re.findall(r"(?:([0-9.]+) )?([A-Za-z_]\w*)", side)
    items = [f'<speciesReference species="{name}" stoichiometry="{n or 1}" constant="true"/>' for n, name in found]
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def reaction(name, text, local=None):
    """From "2 A + B -> C: rate", or "<->" for a reversible one."""
    equation, _, law = text.partition(":")
    used, made = re.split("<?->", equation)
    own = "".join(f'<localParameter id="{key}" value="{value}"/>' for key, value in (local or {}).items())
    own = own and f"<listOfLocalParameters>{own}</listOfLocalParameters>"
    return (
        f'<reaction id="{name}" reversible="{str("<->" in equation).lower()}">{_references(used, "Reactants")}'
        f"{_references(made, 'Products')}<kineticLaw>{math(law)}{own}</kineticLaw></reaction>"
    )


def species(name, amount, only_amounts=True, boundary=False, constant=False, given="initialAmount"):
    flags = {"hasOnlySubstanceUnits": only_amounts, "boundaryCondition": boundary, "constant": constant}
    words = " ".join(f'{flag}="{str(value).lower()}"' for flag, value in flags.items())
    return f'<species id="{name}" compartment="cell" {given}="{amount}" {words}/>'


def listed(kind, items):
    return "\n".join([f"<listOf{kind}>", *items, f"</listOf{kind}>"]) if items else ""


def body(amounts, reactions, parameters=(), size=1, more=""):
    """`amounts` maps a name to a number, or to a whole element. A reaction may be a whole element too."""
    amounts = [x if isinstance(x, str) else species(name, x) for name, x in amounts.items()]
    parameters = [
        f'<parameter id="{name}" constant="false"/>'
        if x is None
        else f'<parameter id="{name}" value="{x}" constant="true"/>'
        for name, x in dict(parameters).items()
    ]
    reactions = [x if x.startswith("<r") else reaction(f"R{n}", x) for n, x in enumerate(reactions, 1)]
    cell = [f'<compartment id="cell" spatialDimensions="3" size="{size}" constant="true"/>']
    lists = {"Compartments": cell, "Species": amounts, "Parameters": parameters, "Reactions": reactions}
    return "\n".join([*(listed(kind, items) for kind, items in lists.items()), more])


def document(model, beside=""):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" '
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level="3" '
        f'version="2">\n<model id="main" substanceUnits="item">\n{model}\n</model>\n{beside}</sbml>\n'
    )


def sbml(*arguments, **more):
    return document(body(*arguments, **more))


def mean(model, name="X"):
    return jaxrare.exact(model, MEAN.replace("X", name)).value


def assignments(**formulas):
    items = [f'<initialAssignment symbol="{name}">{math(x)}</initialAssignment>' for name, x in formulas.items()]
    return listed("InitialAssignments", items)


def hierarchy(reference, definitions):
    """Two copies of a decay, which act on one species of the main model."""
    submodels = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="{reference}"/>' for name in "ab")
    replaced = "".join(f'<comp:replacedElement comp:submodelRef="{name}" comp:idRef="X"/>' for name in "ab")
    x = species("X", 10).replace(
        "/>", f"><comp:listOfReplacedElements>{replaced}</comp:listOfReplacedElements></species>"
    )
    return document(body({"X": x}, [], more=f"<comp:listOfSubmodels>{submodels}</comp:listOfSubmodels>"), definitions)


def inner(content, name="part"):
    return f'<comp:listOfModelDefinitions><comp:modelDefinition id="{name}">{content}</comp:modelDefinition></comp:listOfModelDefinitions>'  # noqa: E501


def external(source):
    definition = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    return f"<comp:listOfExternalModelDefinitions>{definition}</comp:listOfExternalModelDefinitions>"
