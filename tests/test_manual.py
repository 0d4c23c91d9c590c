"""The code of the README and the manual runs, and the scripts that they name exist."""

import doctest
import re
import shlex
from functools import partial
from pathlib import Path
from unittest.mock import create_autospec

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
import pytest
from click.testing import CliRunner
from example_setting import ROOT, blocks, write_stand_ins

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main

README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

# Blocks in other languages are not ours to run. Any language not listed is a mistake.
NOT_RUN = {"math", "r", "text"}


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line.removeprefix("$ "), comments=True)
        if words[:1] == ["birthdeath"]:
            result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"


def run_page(page, names, languages=("python", "pycon", "sh", "console")):
    """Run a page's blocks in order, and return the names that they leave."""
    for language, code, line in blocks(page):
        if language not in languages:
            continue
        if language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)
        elif language == "pycon":
            label = f"{page.name}:{line}"
            test = doctest.DocTestParser().get_doctest(code, names, label, str(page), line)
            assert not doctest.DocTestRunner(verbose=False).run(test, clear_globs=False).failed
            names.update(test.globs)
        else:
            run_commands(code)
    return names


def has_code(page):
    return any(language not in NOT_RUN for language, _, _ in blocks(page))


@pytest.mark.usefixtures("cheap_examples")
@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=lambda page: page.stem)
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # Prior draws make poor weights.
@pytest.mark.slow
def test_code_runs(page, monkeypatch):
    monkeypatch.setattr(bd, "find_initvals", create_autospec(bd.find_initvals))  # Takes seconds.
    languages = {language for language, _, _ in blocks(page)}
    assert languages <= NOT_RUN | {"python", "pycon", "sh", "console"}
    write_stand_ins()
    run_page(page, {"bd": bd, "pm": pm})


@pytest.mark.slow
def test_the_readmes_model_finds_the_slowdown(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bd, "sample", partial(bd.sample, random_seed=1))
    result = run_page(README, {}, ["python"])["result"]
    posterior = result.idata.posterior
    assert result.convergence.ok
    assert "could not be made" not in Path("anoles-fit/report.html").read_text("utf-8")
    assert plt.gca().get_legend_handles_labels()[1]
    plt.close("all")
    recent, early = posterior["speciation"].values.transpose(2, 0, 1)
    assert (recent < early).mean() > 0.95
    assert max(az.rhat(recent), az.rhat(early), az.rhat(posterior["shift_age"].values)) < 1.05


@pytest.mark.usefixtures("cheap_examples")
@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\nbd.no_such_name", AttributeError),
        ("pycon\n>>> 1 + 1\n3", AssertionError),
        ("sh\nbirthdeath inspect --no-such-flag", AssertionError),
    ],
)
def test_a_broken_page_fails(tmp_path, block, error):
    page = tmp_path / "page.md"
    page.write_text(f"```{block}\n```\n")
    with pytest.raises(error):
        run_page(page, {"bd": bd})


def test_named_scripts_and_targets_exist():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    scripts = set(re.findall(r"python (\w+/[\w/]+\.py)", text))
    assert scripts
    assert [script for script in scripts if not (ROOT / script).exists()] == []
    targets = set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert set(re.findall(r"(?:`|^)make (\w+)(?:`| {2})", text, re.MULTILINE)) <= targets
