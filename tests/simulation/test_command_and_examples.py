import runpy
from pathlib import Path

import pytest
from click.testing import CliRunner

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.examples import example_process, example_trees


def run(arguments):
    return CliRunner().invoke(main, ["simulate", "--speciation", "1", *arguments.split()])


def test_the_command_writes_what_the_function_gives(tmp_path):
    result = run(
        "--speciation-shift 3 0.5 --speciation-shift 1 2 --extinction 0.1 --extinction-shift 2 0.3 "
        "--mass-extinction 1.5 0.4 --sampling 3/4 --stem-age 4 --trees 3 --seed 7 "
        f"--out {tmp_path / 'trees.nwk'}"
    )
    assert (result.exit_code, result.output) == (0, "")
    process = bd.BirthDeath(
        bd.Piecewise([1, 2, 0.5], [1, 3]),
        bd.Piecewise([0.1, 0.3], [2]),
        mass_extinctions=bd.MassExtinctions([1.5], [0.4]),
        sampling=0.75,
    )
    expected = [t.to_newick() for t in bd.simulate(process, stem_age=4, size=3, random_seed=7)]
    assert (tmp_path / "trees.nwk").read_text().splitlines() == expected


def test_the_chosen_seed_repeats_the_run():
    first = run("--tips 5 --diversified 50")
    assert bd.read_tree(first.stdout).n_tips == 5
    seed = first.stderr.split()[-1].rstrip(".")
    assert run(f"--tips 5 --diversified 50 --seed {seed}").output == first.stdout


def test_complete_trees():
    [tree] = bd.simulate_complete(bd.BirthDeath(1, 0.8), crown_age=3, random_seed=1)
    assert (
        run("--extinction 0.8 --crown-age 3 --complete --seed 1").output.strip() == tree.to_newick()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give an age"),
        ("--crown-age 25", "1.4e+11 tips on average, and --max-tips is"),
        ("--crown-age 1 --stem-age 2", "either --crown-age"),
        ("--tips 5 --complete", "--complete takes an age"),
        ("--crown-age 2 --diversified 9", "needs --tips"),
        ("--tips 5 --sampling 0.5 --diversified 9", "only one of"),
        ("--tips 5 --sampling 0", "sampling must be above 0"),
        ("--tips 5 --extinction-shift 1 -1", "extinction rate must be"),
        ("--tips 5 --speciation-shift 1 1 --speciation-shift 1 2", "twice for one age"),
    ],
)
def test_bad_options_leave_an_existing_file_alone(arguments, message, tmp_path):
    (out := tmp_path / "trees.nwk").write_text("earlier")
    result = run(f"{arguments} --out {out}")
    assert result.exit_code != 0
    assert message in result.stderr
    assert out.read_text() == "earlier"


def test_the_script_writes_the_examples_that_are_shipped(tmp_path):
    script = runpy.run_path(Path(__file__).parents[2] / "scripts" / "simulate_examples.py")
    script["write_examples"](tmp_path)
    shipped = {path.name: path.read_text() for path in script["DATA"].glob("simulated*")}
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == shipped
    assert all(text.startswith("[Simulated") for text in shipped.values())
    for name, (crown_age, n_tips) in script["SIZES"].items():
        tree = bd.example_tree(name)
        assert (tree.crown_age, tree.n_tips) == (pytest.approx(crown_age), n_tips)


def test_the_dating_sample_differs_only_in_its_ages():
    trees = example_trees()
    assert {tree.tip_labels for tree in trees} == {bd.example_tree("simulated-constant").tip_labels}
    assert len({tree.crown_age for tree in trees}) == 20


def test_names_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match="example_trees"):
        bd.example_tree("simulated-dating")
    with pytest.raises(ValueError, match="Unknown simulated example 'anoles'"):
        example_process("anoles")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="This system has no full device.")
def test_a_full_disk_is_an_error():
    arguments = "simulate --speciation 0.3 --crown-age 5 --tips 4 --seed 1 --out /dev/full"
    result = CliRunner().invoke(main, arguments.split())
    assert result.exit_code == 1
    assert "No space left" in result.output
