import configparser
from pathlib import Path

import pytest

from penreg import datasets

ROOT = Path(__file__).resolve().parents[1]
SHAPES = {
    "birthwt": (189, 10),
    "fgl": (214, 10),
    "heart": (172, 8),
    "housing": (72, 5),
    "infert": (248, 8),
    "mgus2": (1384, 8),
    "pbc": (418, 20),
    "prostate": (97, 9),
    "wesdr": (669, 4),
}


def test_every_file_has_a_name():
    files = sorted(file.stem for file in (ROOT / "datasets").glob("*.csv"))
    assert datasets.names() == files == list(SHAPES)


@pytest.mark.parametrize("name", SHAPES)
def test_shape_and_description(name):
    frame, text = datasets.load(name), datasets.describe(name)
    assert frame.shape == SHAPES[name]
    assert text.count("Source:") == 1 and "licence" in text
    assert [column for column in frame if f"`{column}`" not in text] == []


def test_birthwt_has_white_as_baseline():
    counts = datasets.load("birthwt").race.value_counts(sort=False)
    assert list(counts.items()) == [("white", 96), ("black", 26), ("other", 67)]


def test_pbc_has_the_complete_rows_of_the_literature():
    complete = datasets.load("pbc").dropna()
    assert (len(complete), (complete.status == 2).sum()) == (276, 111)


def test_prostate_typo_is_corrected():
    assert datasets.load("prostate").lweight[31] == 3.8044


def test_unknown_name_offers_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'birthwt'"):
        datasets.load("birthweight")


def test_setup_lists_every_subpackage():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    folders = {file.parent.relative_to(ROOT) for file in (ROOT / "penreg").rglob("*.py")}
    expected = {".".join(folder.parts) for folder in folders} | {"penreg._data"}
    assert set(setup["options"]["packages"].split()) == expected
