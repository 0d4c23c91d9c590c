"""The trees of the benchmark."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[2]
FOLDER = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees")).resolve()

# The standard deviation of a log rate in the priors of `fit`.
SPREAD = 2.0


class Skipped(Exception):
    """Something that a job needs is not on this machine."""


@dataclass(frozen=True)
class Published:
    """A tree in BIRTHDEATH_TREES, and the share of living species that it holds."""

    file: str
    sampling: float

    @property
    def path(self) -> Path:
        if not (FOLDER / self.file).exists():
            raise Skipped(f"BIRTHDEATH_TREES does not hold {self.file}")
        return FOLDER / self.file

    def read(self) -> bd.DatedTree:
        return bd.read_tree(self.path)


@dataclass(frozen=True)
class Enlarged(Published):
    """The same distribution of node ages with more tips, to tell size from shape."""

    n_tips: int

    def read(self) -> bd.DatedTree:
        return bd.DatedTree(np.quantile(super().read().ages, np.linspace(0, 1, self.n_tips - 1)))


@dataclass(frozen=True)
class WithFossils(Published):
    """A tree in the folder fossil-trees, beside BIRTHDEATH_TREES."""

    def read(self) -> Any:
        return bd.read_tree(self.path, fossils=True)


class SharpShift:
    """The 500 simulated tips of the reference posterior `sharp-shift`."""

    sampling = 1.0

    def read(self) -> bd.DatedTree:
        cases = json.loads((ROOT / "tests" / "data" / "posteriors.json").read_text())
        return bd.DatedTree(next(x["ages"] for x in cases if x["name"] == "sharp-shift"))


class Small:
    """So few simulated tips that TESS's scan mixes."""

    sampling = 1.0

    def read(self) -> bd.DatedTree:
        process = bd.BirthDeath(0.3, 0.05, mass_extinctions=bd.MassExtinctions([5], [0.1]))
        return bd.simulate(process, crown_age=20, n_tips=20, random_seed=1)[0]


_FISHES = "fish_rabosky2018_treePL.tre", 11638 / 31526

TREES = {
    "conifers": Published("tess_conifers.nwk", 492 / 630),
    "primates": Published("primates_233_ape.nex", 233 / 367),
    "fishes": Published(*_FISHES),
    "enlarged fishes": Enlarged(*_FISHES, n_tips=74531),
    "plants": Published("plants_GBOTB_extended.nwk.gz", 0.2),
    "crocodylomorphs": WithFossils("../fossil-trees/crocs_wilberg_T1.tre", 14 / 23),
    "500 tips": SharpShift(),
    "20 tips": Small(),
}


def log_medians(tree: Any, sampling: float) -> dict[str, float]:
    """The centres of the priors that `fit` puts on the log rates."""
    tips = getattr(tree, "fossil_ages", np.zeros(0))
    rate = math.log((tree.n_tips - len(tips)) / sampling + len(tips)) / tree.crown_age
    centres = {"speciation": math.log(rate), "extinction": math.log(rate / 2)}
    if len(tips):
        length = tree.ages.sum() + tree.crown_age - tips.sum()
        centres["fossilization"] = math.log((tree.n_fossils + 1) / length)
    return centres
