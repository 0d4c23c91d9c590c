"""The `birthdeath inspect` command."""

import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from pymc_birthdeath.cli import main


@pytest.fixture
def inspect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return CliRunner().invoke(main, ["inspect", "input", *options], catch_exceptions=False)

    return run


def fields(result):
    assert result.exit_code == 0, result.output
    pairs = (line.partition(":") for line in result.output.splitlines())
    return {name: value.strip() for name, _, value in pairs}


def test_one_tree_with_every_warning(inspect):
    result = inspect("((A:1,B:1,C:0.999):1,D:2):0.5;")
    expected = {"Trees": "1", "Tips": "4", "Crown age": "2", "Stem age": "2.5", "Warnings": "2"}
    assert expected.items() <= fields(result).items()
    assert "- 1 polytomy" in result.output
    assert "- 1 tip ends before the present" in result.output


def test_a_sample(inspect):
    text = "(A:9,B:9);(A:1,B:1):1;(A:2,B:2);((A:1,C:1):4,B:5);"
    shown = fields(inspect(text, "--burn-in", "1"))
    assert shown["Trees"] == "3 of 4"
    assert shown["Crown age"] == "1 to 5 (median 2)"
    assert shown["Stem age"] == "2, in 1 of the trees"
    assert fields(inspect(text, "--index", "-1"))["Tips"] == "3"


def test_standard_input():
    assert fields(CliRunner().invoke(main, ["inspect", "-"], input="age\n1\n2\n"))["Tips"] == "3"


def test_bad_input_gives_one_line_whose_advice_works(inspect):
    text = "((A:1,B:0.4):1,C:2);"
    result = inspect(text)
    assert (result.exit_code, len(result.output.splitlines())) == (1, 1)
    assert "with --drop-early-tips," in result.output
    assert "raise --tolerance if" in result.output
    assert fields(inspect(text, "--drop-early-tips"))["Tips"] == "2"
    assert fields(inspect(text, "--tolerance", "0.5"))["Tips"] == "3"


def test_nothing_heavy_is_loaded_and_any_terminal_will_do():
    script = (
        "import sys; from pymc_birthdeath.cli import main;"
        "main(['inspect', '-'], standalone_mode=False);"
        "print({'pymc', 'pytensor', 'ete3', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script],
        input="(松:1,B:1);".encode(),
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    ).stdout.decode()
    assert "\\u677e, B" in output
    assert output.splitlines()[-1] == "set()"


FOSSILS = "((((A:1.00001,B:1.00001):1,F:0):1,G:2.99):1,H:2);"


def test_fossils_are_counted_and_the_doubtful_named(inspect):
    assert "Keep fossils with --fossils or" in inspect(FOSSILS).output
    result = inspect(FOSSILS, "--fossils")
    expected = {"Living tips": "2", "Fossil tips": "2", "Sampled ancestors": "1", "Warnings": "1"}
    assert expected.items() <= fields(result).items()
    assert fields(result)["Doubtful, as fossils"] == "G"
    assert "name the living tips with --living." in result.output
    sample = fields(inspect(FOSSILS + "(A:1,F:0):1;", "--fossils"))
    assert sample["Fossil tips"] == "0 to 2 (median 1)"
    assert sample["Crown age"] == "4.00001, in 1 of the trees"


@pytest.mark.parametrize("names", [["A, B,G"], ["A", "B,G"], ["@names"]])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ways_to_name_the_living(inspect, tmp_path, names, encoding):
    (tmp_path / "names").write_bytes('A\r\n"B"\r\n\r\nG\r\n'.encode(encoding))
    shown = fields(inspect(FOSSILS, "--fossils", "--index=0", *(f"--living={x}" for x in names)))
    assert (shown["Living"], shown["Warnings"]) == ("A, B, G", "none")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        (["--living=A"], "--living is for trees with fossils: add --fossils too"),
        (["--fossils", "--youngest-age=0"], "With --youngest-age 0 the"),
        (["--fossils", "--youngest-age=0"], "Add --living none if"),
        (["--fossils", "--living=@absent"], "cannot be read"),
        (["--fossils", "--living="], "give none"),
    ],
)
def test_fossil_options_are_named_as_options(inspect, options, advice):
    result = inspect(FOSSILS, *options)
    assert result.exit_code
    assert advice in result.output


def test_an_epidemic(inspect):
    shown = fields(inspect(FOSSILS, "--fossils", "--living=none", "--youngest-age=0"))
    assert (shown["Living tips"], shown["Fossil ages"]) == ("0", "0 to 2.00001")
