"""Trees that come with the package, and the processes behind the simulated ones."""

from collections.abc import Collection
from importlib.resources import files
from typing import TYPE_CHECKING

from .readers import TreeSample, read_tree, read_trees
from .trees import DatedTree

if TYPE_CHECKING:
    from .process.birth_death import BirthDeath

EXAMPLES = {
    "anoles": "anoles_ages.csv",
    "simulated-constant": "simulated_constant.nwk",
    "simulated-shift": "simulated_shift.nwk",
    "simulated-mass-extinction": "simulated_mass_extinction.nwk",
    "simulated-low-sampling": "simulated_low_sampling.nwk",
    "simulated-diversified": "simulated_diversified.nwk",
}
SAMPLES = {"simulated-dating": "simulated_dating.nwk"}


def example_tree(name: str = "anoles") -> DatedTree:
    """A tree to try things on.

    Parameters
    ----------
    name : str
        ``"anoles"`` holds the node ages of 82 Greater Antillean anoles, with the crown scaled to
        age 6 (Mahler et al. 2010, as distributed in phytools 1.5-1). The others are simulated, and
        have topologies. `example_process` gives their true processes.

        =============================== ==== ===== =============================================
        Name                            Tips Crown Truth
        =============================== ==== ===== =============================================
        ``"simulated-constant"``        200  40    λ = 0.2, μ = 0.1
        ``"simulated-shift"``           280  30    λ = 0.25 until age 12, then 0.08; μ = 0.02
        ``"simulated-mass-extinction"`` 300  55    λ = 0.15, μ = 0.02; a tenth survive at age 12
        ``"simulated-low-sampling"``    150  42    λ = 0.2, μ = 0.05; a tenth are sampled
        ``"simulated-diversified"``     100  35    λ = 0.2, μ = 0.05; oldest splits of 500
        =============================== ==== ===== =============================================

    Examples
    --------
    >>> bd.example_tree("anoles").n_tips
    82
    """
    if name in SAMPLES:
        raise ValueError(f"{name!r} is a sample of trees. Use bd.example_trees({name!r}).")
    _check_name(name, EXAMPLES, "example")
    return read_tree(_text(EXAMPLES[name]))


def example_trees(name: str = "simulated-dating") -> TreeSample:
    """A sample of trees, as a dating analysis gives.

    Parameters
    ----------
    name : {"simulated-dating"}
        Twenty copies of the ``"simulated-constant"`` tree with simulated errors in their ages: one
        of about 10% for the whole tree, and one for each node. No sequences lie behind them.

    Examples
    --------
    >>> len(bd.example_trees("simulated-dating"))
    20
    """
    _check_name(name, SAMPLES, "sample of trees")
    return read_trees(_text(SAMPLES[name]))


def example_process(name: str) -> "BirthDeath":
    """The true process of a simulated example.

    Parameters
    ----------
    name : str
        One of the simulated examples of `example_tree` or `example_trees`.

    Examples
    --------
    >>> bd.example_process("simulated-constant")
    BirthDeath(speciation=0.2, extinction=0.1, sampling=1.)
    """
    from .modelling import BirthDeath, DiversifiedSampling, MassExtinctions, Piecewise

    processes = {
        "simulated-constant": BirthDeath(0.2, 0.1),
        "simulated-shift": BirthDeath(Piecewise([0.08, 0.25], [12]), 0.02),
        "simulated-mass-extinction": BirthDeath(
            0.15, 0.02, mass_extinctions=MassExtinctions([12], [0.1])
        ),
        "simulated-low-sampling": BirthDeath(0.2, 0.05, sampling=0.1),
        "simulated-diversified": BirthDeath(0.2, 0.05, sampling=DiversifiedSampling(500)),
    }
    processes["simulated-dating"] = processes["simulated-constant"]
    _check_name(name, processes, "simulated example")
    return processes[name]


def _check_name(name: str, choices: Collection[str], kind: str) -> None:
    if name not in choices:
        raise ValueError(f"Unknown {kind} {name!r}. Choose one of {', '.join(map(repr, choices))}.")


def _text(file_name: str) -> str:
    return (files(__package__) / "data" / file_name).read_text(encoding="utf-8")
