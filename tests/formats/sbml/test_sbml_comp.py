"""Hierarchical models, and the files that they may draw on."""

import pytest

from pyro_cle.formats.sbml import read_sbml

pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("error")

DECAY = """<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
    <listOfSpecies><species id="A" compartment="c" initialAmount="7" constant="false"
    hasOnlySubstanceUnits="true" boundaryCondition="false"/></listOfSpecies>"""


def submodels(reference, count=1):
    one = '<comp:submodel comp:id="s{}" comp:modelRef="{}"/>'
    return f"""<comp:listOfSubmodels>{"".join(one.format(i, reference) for i in range(count))}
        </comp:listOfSubmodels>"""


def document(body, definitions=None, source=None):
    inner = "".join(
        f'<comp:modelDefinition id="{name}">{text}</comp:modelDefinition>'
        for name, text in (definitions or {}).items()
    )
    external = f"""<comp:listOfExternalModelDefinitions>
        <comp:externalModelDefinition comp:id="part" comp:source="{source}"/>
        </comp:listOfExternalModelDefinitions>"""
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
        xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
        <model id="main">{body}</model>{external if source else ""}
        {inner and f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>"}</sbml>"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "outside.xml").write_text(document(DECAY))
    (tmp_path / "model é").mkdir()
    return tmp_path / "model é"


def read(folder, text):
    (folder / "model.xml").write_text(text, "utf-8")
    return read_sbml(folder / "model.xml", system_size=1)


def test_submodels_are_flattened(folder):
    arguments = read(folder, document(submodels("part", 2), {"part": DECAY}))
    assert arguments["species"] == {"s0__A": 7, "s1__A": 7}


def test_files_beside_the_model_are_read(folder):
    (folder / "inner.xml").write_text(document(DECAY))
    (folder / "a part.xml").write_text(document(submodels("part"), source="inner.xml"))
    arguments = read(folder, document(submodels("part"), source="a%20part.xml"))
    assert arguments["species"] == {"s0__s0__A": 7}


@pytest.mark.parametrize("source", ["../outside.xml", "{}/outside.xml", "file:{}/outside.xml"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_other_files_are_not(folder, source, is_nested):
    text = document(submodels("part"), source=source.format(folder.parent.as_posix()))
    if is_nested:
        (folder / "inner.xml").write_text(text)
        text = document(submodels("part"), source="inner.xml")
    with pytest.raises(ValueError, match="only files beside the model"):
        read(folder, text)


def test_a_submodels_file_is_checked_like_any_other(folder):
    (folder / "inner.xml").write_text("<!DOCTYPE sbml>" + document(DECAY))
    with pytest.raises(ValueError, match=r"inner\.xml: A DOCTYPE"):
        read(folder, document(submodels("part"), source="inner.xml"))


DOUBLING = {"m0": DECAY} | {f"m{i + 1}": submodels(f"m{i}", 2) for i in range(40)}
MANY = DECAY.replace("<listOfSpecies>", "<listOfSpecies>" + "".join(
    f"""<species id="S{i}" compartment="c" initialAmount="1" constant="false"
    hasOnlySubstanceUnits="true" boundaryCondition="false"/>""" for i in range(500)
))  # fmt: skip
REFUSALS = {
    "limit of 1000 submodels": document(submodels("m40"), DOUBLING),
    "1002 species": document(submodels("part", 2), {"part": MANY}),
    "contains itself": document(submodels("part"), source="model.xml"),
    "model 'part', which is not defined": document(submodels("part")),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(folder, message):
    with pytest.raises(ValueError, match=message):
        read(folder, REFUSALS[message])
