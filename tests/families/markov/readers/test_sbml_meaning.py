"""What bears on a reaction's rate and effect in SBML is honoured or refused, and a harmless header is passed over."""

import math

import pytest
from sbml_models import DECAY, assignments, body, document, external, hierarchy, inner, mean, reaction, sbml, species
from sbml_models import math as mathml
from scipy import stats
from support import approx

import jaxrare

DECAYED = 10 * math.exp(-1)


def chance(model, formula):
    return jaxrare.exact(model, f"P=? [ {formula} ]").value


def with_units(text, extent=None, **units):
    """The first unit is the model's. Each is a kind, a scale and a multiplier."""
    defined = "".join(
        f'<unitDefinition id="{name}"><listOfUnits><unit kind="{kind}" scale="{scale}" multiplier="{times}"/>'
        "</listOfUnits></unitDefinition>"
        for name, (kind, scale, times) in units.items()
    )
    named = f'substanceUnits="{next(iter(units))}"' + (f' extentUnits="{extent}"' if extent else "")
    return text.replace('substanceUnits="item">', f"{named}><listOfUnitDefinitions>{defined}</listOfUnitDefinitions>")


def level_2(text):
    text = text.replace("level3/version2/core", "level2/version4").replace(
        'level="3" version="2"', 'level="2" version="4"'
    )
    text = text.replace(' substanceUnits="item"', "").replace('" constant="true"/></listOf', '"/></listOf')
    return text.replace('comp:required="true"', "").replace("xmlns:comp", "xmlns:other").replace("level3/version1/", "")


@pytest.mark.parametrize(
    ("equation", "net", "forward", "backward"),
    [
        ("X <-> 2 X", "(b - d)*X", "b*X", "d*X"),
        ("X <-> 2 X", "cell*X*(d - b)", "d*X", "b*X"),
        ("X <-> 2 X", "(1.1 - 1)*X", "1.1*X", "X"),
        ("X <-> 2 X", "growth*X", "b*X", "d*X"),
        (" <-> X", "(b - d)*X", "b*X", "d*X"),
        (" <-> X", "cell*(b - d*X)", "b", "d*X"),
        ("X <-> 2 X", "X*(b - d*X)", "b*X", "d*X*X"),
        ("X <-> S", "b*(X - S)", "b*X", "b*S"),
        ("X <-> 2 X", "b*X*(N - X)", "b*X*(N - X)", "0"),
        ("X <-> 2 X", "b*X*(1 - X/N)", "b*X*(1 - X/N)", "0"),
        ("X <-> Y", "b*X*(N - X - Y)", "b*X*(N - X - Y)", "0"),
        ("X <-> Y", "b*X*(N - Y)", "b*X*(N - Y)", "0"),
        ("X <-> 2 X", "(1 - d)*b*X", "(1 - d)*b*X", "0"),
        ("X <-> Y", "(b - d)*X", "(b - d)*X", "0"),
        ("X <-> 2 X", "(1 - 2)*X", "X", "2*X"),
        (" <-> X", "N*(1 - X^2/(4 + X^2))", "N*4/(4 + X^2)", "0"),
        (" <-> X", "b*(1 - exp(-X))", "b*(1 - exp(-X))", "0"),
        (" <-> X", "d - b*X/(1 + X)", "d", "b*X/(1 + X)"),
    ],
)
def test_a_difference_in_a_reversible_law_is_a_direction_or_a_number(network, equation, net, forward, backward):
    left, right = equation.split("<->")
    amounts = {"X": 5, "Y": 0, "S": species("S", 2, boundary=True)}
    parameters, more = {"b": 0.3, "d": 0.2, "N": 12, "growth": 0}, assignments(growth="b - d")
    written_out, whole = (
        network(sbml(amounts, [*reactions, "Y -> : Y"], parameters, more=more))
        for reactions in ([f"{left}->{right}: {forward}", f"{right}->{left}: {backward}"], [f"{equation}: {net}"])
    )
    formula = "F<=1 X>=9 | X<=1"
    assert chance(whole, formula) == approx(chance(written_out, formula)) and chance(whole, formula) > 0


@pytest.mark.parametrize("law", ["k*(9 - X)", "9 - X", "k - k*X/(2 + X)"])
def test_room_that_may_as_well_be_an_exchange_is_refused(network, law):
    with pytest.raises(jaxrare.InputError, match=r'one clear way.* mark it reversible="false"'):
        network(sbml({"X": 1}, [f" <-> X: {law}"], {"k": 0.5}))


@pytest.mark.parametrize(
    "number", ['<cn type="rational">4<sep/>2</cn>', "<apply><divide/><cn>6</cn><cn>3</cn></apply>", "<cn>2</cn>"]
)
def test_a_stoichiometry_may_be_rational(network, number):
    formula = f'<stoichiometryMath><math xmlns="http://www.w3.org/1998/Math/MathML">{number}</math></stoichiometryMath>'
    text = level_2(sbml({"X": 0}, ["-> X: 1"])).replace('stoichiometry="1"/>', f">{formula}</speciesReference>")
    assert chance(network(text), "F<=1 X>=20") == approx(stats.poisson.sf(9, 1))


@pytest.mark.parametrize(
    ("unit", "amount", "molecules"),
    [
        (("item", 2, 1), 2, 200),
        (("dimensionless", 0, 12), 0.5, 6),
        (("mole", -21, 1), 1, 602),
        (("mole", 0, 1), 1e-22, 60),
        (("mole", 0, 1.6605e-24), 7, 7),
        (("avogadro", -23, 2), 1, 12),
    ],
)
def test_a_unit_of_substance_is_so_many_molecules(network, unit, amount, molecules):
    model = network(with_units(sbml({"X": amount}, ["X ->: X"]), own=unit))
    assert chance(model, "F<=2 X=0") == approx((-math.expm1(-2)) ** molecules)


def test_a_law_is_in_units_of_extent_and_a_factor_converts_them(network):
    fed = sbml({"X": 0, "S": species("S", 3, boundary=True)}, ["-> X: S"], {"per": 0.01})
    assert mean(network(with_units(fed, hundred=("item", 2, 1)))) == approx(600)
    mixed = with_units(fed, "item", hundred=("item", 2, 1))
    assert mean(network(mixed.replace("<model ", '<model conversionFactor="per" '))) == approx(6)
    with pytest.raises(jaxrare.InputError, match="no conversion factor says"):
        network(mixed)


@pytest.mark.parametrize(("unit", "amount"), [("mole", 10), ("mole", 0), ("gram", 10)])
def test_moles_that_may_be_molecules_are_refused_until_the_user_says(network, unit, amount):
    text = sbml({"X": amount}, ["X ->: 0.5*X"]).replace("item", unit)
    with pytest.raises(jaxrare.InputError, match=r"line 8.*--const molecules_per_unit=1"):
        network(text)
    assert mean(network(text, const={"molecules_per_unit": 1})) == approx(amount * math.exp(-1))


def test_a_conversion_factor_scales_the_change_and_not_a_catalyst(network):
    text = sbml({"G": 1, "X": 0}, ["G -> G + X: G"], {"burst": 5}).replace(
        "<model ", '<model conversionFactor="burst" '
    )
    assert chance(network(text), "F<=1 X>=40") == approx(stats.poisson.sf(7, 1))
    halved = sbml({"X": 3}, ["2 X ->: 1"], {"half": 0.5}).replace("<model ", '<model conversionFactor="half" ')
    assert chance(network(halved), "F<=1 X=0") == approx(stats.poisson.sf(2, 1))


def test_a_compartment_of_no_dimension_has_a_size_only_in_level_3(network):
    text = sbml({"X": species("X", 3, only_amounts=False)}, ["X ->: X"], size=4).replace(
        'Dimensions="3"', 'Dimensions="0"'
    )
    assert mean(network(text)) == approx(3 * math.exp(-0.5))
    for sizeless in (text.replace('size="4"', ""), level_2(text).replace('size="4"', "")):
        assert mean(network(sizeless)) == approx(3 * math.exp(-2))


def declaring(package, required):
    return f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1" p:required="{required}" level="3"'


SLIPS = {
    "no flags": [(' boundaryCondition="false"', ""), (' constant="false"', ""), (' constant="true"', "")],
    "no flag for amounts": [(' hasOnlySubstanceUnits="true"', "")],
    "no stoichiometry or direction": [(' stoichiometry="1"', ""), (' reversible="false"', "")],
    "no fast": [("version2/core", "version1/core"), ('version="2"', 'version="1"')],
    "fast in version 2": [("<reaction ", '<reaction fast="false" ')],
    "another level": [('level="3"', 'level="2"')],
    "another version": [('version="2"', 'version="4"')],
    "unused and required": [('level="3"', declaring("arrays", "true"))],
    "unused and optional": [('level="3"', declaring("fbc", "false"))],
    "a layout": [('level="3"', declaring("layout", "false")), ("</model>", "<p:listOfLayouts/></model>")],
    "odd notes": [("<listOfSpecies>", "<notes>plain</notes><annotation><x/></annotation><listOfSpecies>")],
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_that_changes_nothing_is_passed_over_in_a_submodels_file_too(tmp_path, slip):
    text = sbml(*DECAY)
    for old, new in SLIPS[slip]:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "decay.xml").write_text(text)
    assert mean(tmp_path / "decay.xml") == approx(DECAYED)
    if slip != "no fast":
        (tmp_path / "main.xml").write_text(hierarchy("part", external("decay.xml")))
        assert mean(tmp_path / "main.xml") == approx(10 * math.exp(-2))


def test_a_submodels_time_and_extent_are_converted(network):
    text = hierarchy("part", inner(body(*DECAY))).replace('comp:id="a"', 'comp:id="a" comp:timeConversionFactor="slow"')
    text = text.replace(
        "</listOfSpecies>", '</listOfSpecies><listOfParameters><parameter id="slow" value="4"/></listOfParameters>', 1
    )
    assert mean(network(text)) == approx(10 * math.exp(-1.25))


REFUSED = {
    "uses the package 'arrays'": sbml(*DECAY)
    .replace('level="3"', declaring("arrays", "false"))
    .replace("</model>", "<p:listOfDimensions/></model>"),
    "say whether formulas read it as an amount": sbml(*DECAY, size=2).replace(' hasOnlySubstanceUnits="true"', ""),
    "random draws": sbml(*DECAY).replace(
        "<ci> k </ci>", '<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal"/></apply>'
    ),
    "fast reactions": sbml(*DECAY).replace("<reaction ", '<reaction fast="true" '),
    "a submodel's own conversionFactor": hierarchy("part", inner(body(*DECAY))).replace(
        'id="part"', 'id="part" conversionFactor="k"'
    ),
    "own timeUnits": level_2(sbml(*DECAY))
    .replace("/version4", "")
    .replace('version="4"', 'version="1"')
    .replace("<kineticLaw>", '<kineticLaw timeUnits="minute">'),
    "stoichiometry of X must be constant": document(
        body({"X": 2}, [reaction("R", "X ->: 1").replace("<speciesReference ", '<speciesReference id="n" ')])
        + f'<listOfRules><assignmentRule variable="n">{mathml("X")}</assignmentRule></listOfRules>'
    ),
    "2.408856716 molecules": with_units(sbml({"X": 0.004}, ["X ->: X"]), own=("mole", -21, 1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_with_its_line(network, message):
    with pytest.raises(jaxrare.InputError, match=rf"model\.xml, line \d+.*({message})"):
        network(REFUSED[message])
