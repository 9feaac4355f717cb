"""What SBML's own constructs mean, on small files."""

import sys

import pytest

from pyro_cle import CLE
from pyro_cle.formats import sbml
from pyro_cle.formats.sbml import read_sbml

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("error")

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, attributes='initialAmount="10"', amount=True, boundary=False, constant=False):
    flags = f'hasOnlySubstanceUnits="{amount}" boundaryCondition="{boundary}" constant="{constant}"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="cell" {attributes} {flags}/>'


def reaction(name="R", law="k * A", local=None, reference='stoichiometry="1"', fast="false"):
    own = f'<listOfLocalParameters><localParameter id="k" value="{local}"/></listOfLocalParameters>'
    return f"""<reaction id="{name}" reversible="false" fast="{fast}"><listOfReactants>
        <speciesReference species="A" {reference} constant="true"/></listOfReactants>
        <kineticLaw>{law if "<math" in law else math(law)}{own if local else ""}</kineticLaw>
        </reaction>"""


def unit(kind, scale=0, name="u"):
    return f"""<listOfUnitDefinitions><unitDefinition id="{name}"><listOfUnits>
        <unit kind="{kind}" exponent="1" scale="{scale}" multiplier="1"/>
        </listOfUnits></unitDefinition></listOfUnitDefinitions>"""


def level_3(members="", reactions="", model='substanceUnits="item"', size='size="4"', more=""):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">
    <model {model}>
    <listOfCompartments><compartment id="cell" {size} constant="true"/></listOfCompartments>
    <listOfSpecies>{members or species("A")}</listOfSpecies>
    <listOfParameters><parameter id="k" value="2" constant="true"/>
        <parameter id="three" value="3" constant="true"/></listOfParameters>
    <listOfReactions>{reactions or reaction()}</listOfReactions>{more}
    </model></sbml>"""


def level_2(units="", stoichiometry=""):
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
    <model>{units}<listOfCompartments><compartment id="cell" size="4"/></listOfCompartments>
    <listOfSpecies><species id="A" compartment="cell" initialConcentration="5"/></listOfSpecies>
    <listOfReactions><reaction id="R"><listOfReactants>
    <speciesReference species="A">{stoichiometry}</speciesReference></listOfReactants>
    <kineticLaw>{math("cell * k * A")}
    <listOfParameters><parameter id="k" value="3"/></listOfParameters></kineticLaw>
    </reaction></listOfReactions></model></sbml>"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "model.xml").write_text(text, encoding=encoding)
        return read_sbml(tmp_path / "model.xml", **options)

    return from_text


def rates(arguments, **options):
    return CLE(**arguments).propensities(**options).flatten().tolist()


def start(arguments):
    return CLE(**arguments).simulate([0.0], integrator="gillespie").flatten().tolist()


def test_from_sbml_gives_a_model(tmp_path):
    (tmp_path / "decay.xml").write_text(level_3())
    model = CLE.from_sbml(tmp_path / "decay.xml", system_size=10)
    assert model.species_names == ["A"]
    assert model.propensities().flatten().tolist() == [200]


@pytest.mark.parametrize(
    ("initial", "amount", "count", "rate"),
    [
        ('initialAmount="10"', True, 10, 20),
        ('initialAmount="10"', False, 10, 5),
        ('initialConcentration="10"', True, 40, 80),
        ('initialConcentration="10"', False, 40, 20),
    ],
)
def test_amounts_and_concentrations(read, initial, amount, count, rate):
    arguments = read(level_3(species("A", initial, amount)))
    assert (start(arguments), rates(arguments)) == ([count], [rate])


def test_only_a_concentration_needs_the_compartments_size(read):
    assert rates(read(level_3(size=""))) == [20]
    assert rates(read(level_3(species("A", amount=False), size='spatialDimensions="0"'))) == [20]
    with pytest.raises(ValueError, match="cell has no size, but the concentration of A"):
        read(level_3(species("A", amount=False), size=""))


def test_a_compartment_of_no_dimensions_may_have_a_size(read):
    members = species("A", 'initialConcentration="10"', amount=False)
    arguments = read(level_3(members, size='spatialDimensions="0" size="4"'))
    assert (start(arguments), rates(arguments)) == ([40], [20])


def test_moles_need_a_system_size(read):
    text = level_3(
        reactions=reaction(law="k * A^2"), model='substanceUnits="u"', more=unit("mole", -9)
    )
    with pytest.raises(ValueError, match=r"1e-09 mole.*system_size.*6\.02214179e\+14"):
        read(text)
    arguments = read(text, system_size=50)
    assert start(arguments) == [500]
    assert rates(arguments) == pytest.approx([50 * 2 * 10**2])


def test_third_order_rate_at_avogadros_scale_survives_single_precision(read):
    text = level_3(
        species("A", 'initialConcentration="1e-6"', amount=False),
        reaction(law="cell * 1e12 * A * A * A"),
        model='substanceUnits="mole"',
        size='size="1e-15"',
    )
    assert rates(read(text, system_size=6e23)) == pytest.approx([600], rel=1e-4)


def test_a_multiple_of_items_sets_its_own_size(read):
    assert start(read(level_3(model='substanceUnits="u"', more=unit("item", 3)))) == [10_000]


@pytest.mark.parametrize("size", [0, -1, float("nan"), float("inf"), "big", True])
def test_system_size_must_be_a_positive_number(read, size):
    with pytest.raises(ValueError, match="system_size"):
        read(level_3(), system_size=size)


def test_level_2_is_in_moles_unless_it_says_otherwise(read):
    with pytest.raises(ValueError, match="mole, the default of level 2"):
        read(level_2())
    assert rates(read(level_2(), system_size=10)) == [600]
    arguments = read(level_2(unit("item", name="substance")))
    assert (start(arguments), rates(arguments)) == ([20], [60])


def test_undeclared_units_are_counts_with_a_warning(read):
    with pytest.warns(UserWarning, match="no substance unit"):
        assert start(read(level_3(model=""))) == [10]
    assert start(read(level_3(model=""), system_size=1)) == [10]


def test_conversion_factors_scale_the_jump_and_cannot_be_set(read):
    arguments = read(level_3(model='substanceUnits="item" conversionFactor="three"'))
    assert arguments["reactions"][0].equation == "3 A ->"
    assert rates(arguments) == [20]
    assert "three" not in arguments["parameters"]
    own = species("A", 'initialAmount="10" conversionFactor="k"')
    arguments = read(level_3(own, model='substanceUnits="item" conversionFactor="three"'))
    assert arguments["reactions"][0].equation == "2 A ->"


def test_extent_in_another_unit_needs_a_conversion_factor(read):
    units = 'substanceUnits="u" extentUnits="mole"'
    with pytest.warns(UserWarning, match="unit of A does not convert"):
        as_written = read(level_3(model=units, more=unit("mole", -3)), system_size=1)
    assert (as_written["reactions"][0].equation, rates(as_written)) == ("A ->", [20])
    text = level_3(model=f'{units} conversionFactor="three"', more=unit("mole", -3))
    arguments = read(text.replace('value="3"', 'value="1000"'), system_size=1)
    assert arguments["reactions"][0].equation == "A ->"
    assert rates(arguments) == pytest.approx([20_000])


def test_local_parameters_that_share_and_hide_a_name(read):
    arguments = read(
        level_3(reactions=reaction("R", local=5) + reaction("S", local=7) + reaction("T"))
    )
    assert arguments["parameters"] == {"R_k": 5, "S_k": 7, "k": 2, "three": 3, "cell": 4}
    assert rates(arguments) == [50, 70, 20]


def test_a_local_parameter_gives_way_to_an_id(read):
    arguments = read(level_3(species("A") + species("R_k"), reaction(local=5)))
    assert arguments["parameters"]["R_k_"] == 5


@pytest.mark.parametrize("flag", ["boundary", "constant"])
def test_boundary_and_constant_species_stay(read, flag):
    model = CLE(**read(level_3(species("A", **{flag: True}))))
    assert model.simulate([5.0], integrator="gillespie", seed=0).item() == 10


def test_ids_that_the_parser_reserves(read):
    clock = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    law = MATH.format(f"<apply><times/><ci>A</ci><ci>t</ci><ci>time</ci><ci>or</ci>{clock}</apply>")
    arguments = read(level_3("".join(map(species, ("A", "t", "time", "or"))), reaction(law=law)))
    assert list(arguments["species"]) == ["A", "t", "time_", "or_"]
    assert rates(arguments, time=3.0) == [30_000]


def test_stoichiometry_by_formula(read):
    text = level_2(stoichiometry=f"<stoichiometryMath>{math('1 + 1')}</stoichiometryMath>")
    assert read(text, system_size=1)["reactions"][0].equation == "2 A ->"
    assignment = f'<initialAssignment symbol="n">{math("three")}</initialAssignment>'
    more = f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments>"
    arguments = read(level_3(reactions=reaction(law="n * A", reference='id="n"'), more=more))
    assert (arguments["reactions"][0].equation, rates(arguments)) == ("3 A ->", [30])


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("2^3^2 / (2^3)^2", 8),
        ("(-2)^2 - -3", 7),
        ("12 / (2 * 3) / (1 / 4)", 8),
        ("9 - (4 - 1) - (1 + 1)", 4),
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, 27) + sqrt(4)", 5),
        ("factorial(3) + arcsin(1) / arctan(1) + sinh(arcsinh(2)) + delay(1, 0)", 11),
        ("piecewise(1, A < INF, 2) + min(2)", 3),
        ("ceil(1.5) + floor(1.5) + abs(-1)", 4),
        ("cosh(1)^2 - sinh(1)^2 + sec(0) + cos(pi)", 1),
        ("piecewise(1, A < 5, 2, 5 < A < 20, 3)", 2),
        ("piecewise(1, xor(A > 1, A > 2), 2, !(A == 10) || false, 3)", 3),
        ("5 + rem(-7, 2) + quotient(-7, 2) + max(1, 2, 3) + min(4, 5)", 8),
    ],
)
def test_mathematics(read, formula, value):
    text = level_3(reactions=reaction(law=f"A * ({formula})")).replace(' fast="false"', "")
    text = text.replace("version1/core", "version2/core").replace('version="1">', 'version="2">')
    assert rates(read(text)) == pytest.approx([10 * value], rel=1e-5)


def test_a_long_sum_is_not_a_deep_one(read):
    law = MATH.format(f"<apply><plus/>{'<ci>A</ci>' * 2000}</apply>")
    assert read(level_3(reactions=reaction(law=law)))["reactions"][0].propensity.count("A") == 2000


def test_utf_16(read):
    assert rates(read(level_3().replace("UTF-8", "UTF-16"), encoding="utf-16")) == [20]


def rule(kind, formula):
    return f"<listOfRules><{kind}>{math(formula)}</{kind.split()[0]}></listOfRules>"


def with_package(text, name, required):
    address = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return text.replace('level="3"', f'level="3" xmlns:p="{address}" p:required="{required}"')


def test_a_faulty_layout_is_ignored(read):
    drawing = "<p:listOfLayouts><p:layout><p:nonsense/></p:layout></p:listOfLayouts>"
    assert rates(read(with_package(level_3(more=drawing), "layout", "false"))) == [20]


def test_constraints_are_not_checked_and_it_says_so(read):
    more = f"<listOfConstraints><constraint>{math('A > 0')}</constraint></listOfConstraints>"
    with pytest.warns(UserWarning, match="constraints are not checked"):
        assert rates(read(level_3(more=more))) == [20]


def test_any_substance_unit_serves_with_a_system_size(read):
    assert start(read(level_3(model='substanceUnits="second"'), system_size=3)) == [30]


def test_a_varying_stoichiometry_is_right_without_noise(read):
    text = level_3(
        reactions=reaction(law="1", reference='id="n"'),
        more=rule('assignmentRule variable="n"', "time"),
    )
    with pytest.warns(UserWarning, match="A has a stoichiometry that varies.*no noise"):
        model = CLE(**read(text))
    assert model.simulate([2.0], integrator="ode").item() == pytest.approx(10 - 2**2 / 2)


def test_a_constant_species_keeps_its_amount_in_a_growing_compartment(read):
    members = species("A", amount=False, constant=True)
    arguments = read(level_3(members, more=rule('assignmentRule variable="cell"', "1 + time")))
    assert rates(arguments, time=3.0) == [5]


REFUSALS = {
    "A in reaction R also has a rate rule": level_3(more=rule('rateRule variable="A"', "1")),
    "algebraic rule": level_3(more=rule("algebraicRule", "k - 1")),
    "fast reaction R": level_3(reactions=reaction(fast="true")),
    r"delay\(\) in the kinetic law of R": level_3(reactions=reaction(law="delay(A, 1)")),
    "package 'qual'": with_package(level_3(), "qual", "true"),
    "stoichiometry of A in reaction R is missing": level_3(reactions=reaction(reference="")),
    "A in reaction R also has an assignment rule": level_3(
        more=rule('assignmentRule variable="A"', "1")
    ),
    "k is defined in terms of itself": level_3(more=rule('assignmentRule variable="k"', "k + 1")),
    "Unknown name 'kk'": level_3(reactions=reaction(law="kk * A")),
    "function f in .* is not defined": level_3(reactions=reaction(law="f(A)")),
    "k is the id of two things": level_3(species("A") + species("k")),
    "k has no value": level_3().replace('value="2"', ""),
    "substance unit 'second'": level_3(model='substanceUnits="second"'),
    "not valid SBML": level_3().replace("listOfReactions", "listOfReactons"),
    "level 1": '<sbml level="1" version="2"/>',
    "not XML": "A -> B; k * A",
    "not SBML": "<html/>",
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>',
    "levels of XML nesting": "<sbml>" + "<apply>" * 10_000,
    "operands": "<sbml><apply>" + "<ci/>" * 10_000,
    "1001 species": level_3("".join(species(f"S{i}") for i in range(1001))),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_file_and_the_cause(read, message):
    with pytest.raises(ValueError, match=rf"model\.xml: .*{message}"):
        read(REFUSALS[message])


def test_file_size_limit(read, monkeypatch):
    monkeypatch.setattr(sbml, "MAX_FILE_BYTES", 100)
    with pytest.raises(ValueError, match="limit"):
        read(level_3())


def test_missing_extra(read, monkeypatch):
    text = level_3()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r'pip install "pyro-cle\[sbml\]"'):
        read(text)
