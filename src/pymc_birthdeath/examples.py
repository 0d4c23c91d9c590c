"""Trees that come with the package, and the sources or the processes behind them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import TYPE_CHECKING

from .readers import TreeSample, read_tree, read_trees
from .trees import DatedTree
from .trees.base import topology_of
from .trees.dated_tree import from_topology

if TYPE_CHECKING:
    from .birth_death import BirthDeath

EXAMPLES = {
    "anoles": "anoles.nwk",
    "pinnipeds": "pinnipeds.nwk",
    "frogs": "frogs.nwk",
    "cetaceans": "cetaceans.nwk",
    "elapids": "elapids.nwk",
    "salamanders": "salamanders.nwk",
    "simulated-constant": "simulated_constant.nwk",
    "simulated-shift": "simulated_shift.nwk",
    "simulated-mass-extinction": "simulated_mass_extinction.nwk",
    "simulated-low-sampling": "simulated_low_sampling.nwk",
    "simulated-diversified": "simulated_diversified.nwk",
}
SAMPLES = {"simulated-dating": "simulated_dating.nwk"}


@dataclass(frozen=True)
class ExampleInfo:
    """What the tree of a published example does not tell.

    Attributes
    ----------
    clade : str
        The group that the tree samples.
    n_tips : int
        The number of species in the tree.
    n_species : int or None
        The approximate number of known living species in the clade, or None if none is recorded.
    unit : str
        The unit of the ages.
    credit : str
        The papers to cite for the tree.
    source : str
        The R package and version that the tree was taken from.
    """

    clade: str
    n_tips: int
    n_species: int | None
    unit: str
    credit: str
    source: str

    @property
    def sampling(self) -> float | None:
        """The share of the known species that are in the tree, or None without `n_species`."""
        return None if self.n_species is None else self.n_tips / self.n_species


# data/README.md gives the source of each number of species.
_PUBLISHED = {
    "anoles": ExampleInfo(
        clade="Greater Antillean anoles",
        n_tips=82,
        n_species=None,
        unit="sixths of the crown age",
        credit="Mahler et al. (2010), Evolution 64: 2731-2745",
        source="phytools 1.5-1",
    ),
    "pinnipeds": ExampleInfo(
        clade="Pinnipedia",
        n_tips=34,
        n_species=34,
        unit="million years",
        credit="Slater et al. (2012), Evolution 66: 3931-3944",
        source="geiger 2.0.11",
    ),
    "frogs": ExampleInfo(
        clade="Anura",
        n_tips=107,
        n_species=5817,
        unit="million years",
        credit="Roelants et al. (2007), PNAS 104: 887-892",
        source="geiger 2.0.11",
    ),
    "cetaceans": ExampleInfo(
        clade="Cetacea",
        n_tips=87,
        n_species=89,
        unit="million years",
        credit="Steeman et al. (2009), Systematic Biology 58: 573-585",
        source="phytools 2.5-2",
    ),
    "elapids": ExampleInfo(
        clade="Elapidae",
        n_tips=175,
        n_species=350,
        unit="million years",
        credit="Lee et al. (2016), Royal Society Open Science 3: 150277",
        source="phytools 2.5-2",
    ),
    "salamanders": ExampleInfo(
        clade="Caudata",
        n_tips=436,
        n_species=618,
        unit="million years",
        credit="Pyron and Wiens (2011), Molecular Phylogenetics and Evolution 61: 543-583, "
        "dated by the method of Eastman et al. (2013), Methods in Ecology and Evolution",
        source="geiger 2.0.11",
    ),
}


def example_tree(name: str = "anoles") -> DatedTree:
    """A tree to try things on.

    Parameters
    ----------
    name : str
        The published trees have their species' names. Ages are in millions of years, but the
        anoles' crown is scaled to age 6. A tree does not carry its sampling fraction: take that
        from `example_info`, and pass it to `fit`.

        ================= ==== ===== ============= ======================
        Name              Tips Crown Known species Tree from
        ================= ==== ===== ============= ======================
        ``"anoles"``      82   6     not recorded  Mahler et al. (2010)
        ``"pinnipeds"``   34   24.5  34            Slater et al. (2012)
        ``"cetaceans"``   87   35.4  89            Steeman et al. (2009)
        ``"frogs"``       107  243.7 about 5,817   Roelants et al. (2007)
        ``"elapids"``     175  37.4  about 350     Lee et al. (2016)
        ``"salamanders"`` 436  250.6 about 618     Pyron and Wiens (2011)
        ================= ==== ===== ============= ======================

        The others are simulated. `example_process` gives their true processes.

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
    tree = read_tree(_text(EXAMPLES[name]))
    if name not in _PUBLISHED:
        return tree
    # The ages have six decimals, which the sums of the lengths would blur.
    nodes = topology_of(tree, "An example")
    return from_topology(replace(nodes, ages=nodes.ages.round(6)), None)


def example_info(name: str) -> ExampleInfo:
    """The sampling fraction, time unit and credit of a published example.

    Parameters
    ----------
    name : str
        One of the published examples of `example_tree`.

    Examples
    --------
    >>> info = bd.example_info("elapids")
    >>> info.sampling, info.unit
    (0.5, 'million years')
    """
    if name not in _PUBLISHED and name in EXAMPLES | SAMPLES:
        raise ValueError(f"{name!r} is simulated. Use bd.example_process({name!r}).")
    _check_name(name, _PUBLISHED, "published example")
    return _PUBLISHED[name]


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
    from .birth_death import BirthDeath
    from .process.events import MassExtinctions
    from .process.rates import Piecewise
    from .process.sampling import DiversifiedSampling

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
