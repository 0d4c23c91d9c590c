from pathlib import Path

import pytest
from click.testing import CliRunner

from pymc_birthdeath.cli import main
from pymc_birthdeath.report import page


@pytest.fixture
def run(tmp_path, monkeypatch, mock_sampler):
    """`birthdeath fit`, in a folder with a tree and two tables."""
    monkeypatch.chdir(tmp_path)
    Path("tree.nwk").write_text("(((A:1,B:1):2,(C:2,D:2):1):2,(E:4,F:4):1);")
    Path("climate.csv").write_text("age,temperature\n0,3\n2,9\n4,5\n")
    Path("clades.csv").write_text("tips,missing\nA B,3\nE F,10\n")
    return lambda *arguments: CliRunner().invoke(main, ["fit", *arguments], catch_exceptions=False)


@pytest.fixture
def short_report(monkeypatch):
    """Leave out the report's figures and checks, which take seconds."""
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})
