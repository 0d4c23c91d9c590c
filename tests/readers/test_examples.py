"""The published trees that come with the package."""

import pytest
from click.testing import CliRunner

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.examples import EXAMPLES, example_info

# The tips, the crown age, the nodes older than the end of the Cretaceous, and the share sampled.
PUBLISHED = {
    "anoles": (82, 6, 0, None),
    "pinnipeds": (34, 24.5, 0, 1),
    "cetaceans": (87, 35.425, 0, 87 / 89),
    "frogs": (107, 243.684, 46, 107 / 5817),
    "elapids": (175, 37.414, 0, 0.5),
    "salamanders": (436, 250.617, 19, 436 / 618),
}


@pytest.mark.parametrize("name", [x for x in EXAMPLES if not x.startswith("simulated")])
def test_a_published_example_has_its_documented_figures(name):
    n_tips, crown_age, n_old, sampling = PUBLISHED[name]
    tree, info = bd.example_tree(name), example_info(name)
    assert tree.n_tips == info.n_tips == n_tips
    assert tree.crown_age == pytest.approx(crown_age, abs=1e-3)
    assert (tree.ages > 66).sum() == n_old
    assert tree.ages[0] > 0
    assert len(set(tree.tip_labels)) == n_tips
    assert info.sampling == sampling
    assert (info.unit == "million years") == (name != "anoles")


def test_the_command_offers_them():
    shown = CliRunner().invoke(main, ["fit", "--help"]).output
    assert [name for name in PUBLISHED if name not in shown] == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("simulated-shift", "is simulated. Use bd.example_process"),
        ("simulated-dating", "is simulated. Use bd.example_process"),
        ("seals", "Unknown published example 'seals'. Choose one of 'anoles', 'pinnipeds'"),
    ],
)
def test_only_published_examples_have_information(name, message):
    with pytest.raises(ValueError, match=message):
        example_info(name)
