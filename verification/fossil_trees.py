"""Published trees with fossils: default fits of each, and scans of the crocodylomorphs.

    python verification/fossil_trees.py [fits] [scans] [sensitivity]

The trees are looked for in the folder fossil-trees, beside BIRTHDEATH_TREES.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np
from default_fits import FOLDER

import pymc_birthdeath as bd

CROCODYLOMORPHS = "crocs_wilberg_T1.tre"

# With the share of its clade's living species that each is taken to hold, and how it is read.
TREES: dict[str, tuple[float, dict[str, Any]]] = {
    "bears_revbayes_MCC.nex": (1, {}),
    "canids.nex": (4 / 36, {}),
    CROCODYLOMORPHS: (14 / 23, {}),
    "cetaceans_lloyd_slater_safe_MAP.tre": (1, {}),
    "dinosaurs_lloyd2008.tre": (1, {"youngest_age": 66}),
}

# The settings of RevBayes's tutorial on this tree, apart from its horseshoes.
SCAN = {"sampling": 14 / 23, "condition": "none", "expected_events": 1, "survival_prior": (2, 18)}

# From the end of the Cretaceous to just past the tied fossils. It is as wide as an epoch there.
SPAN = 65.9, 68.335

# The stratum whose middle is the age of those fossils.
STRATUM = 66.043, 70.6


def read(name: str) -> bd.FossilTree:
    return bd.read_tree(FOLDER.parent / "fossil-trees" / name, fossils=True, **TREES[name][1])


def fitted(tree: bd.FossilTree, model: str, **options: Any) -> tuple[bd.Fit, str]:
    """The fit, and its verdict in figures."""
    started = time.process_time()
    result = bd.fit(tree, model, progressbar=False, **options)
    found = result.convergence
    return result, (
        f"R-hat {found.r_hat:.3f}, {found.effective_size:,.0f} effective draws, "
        f"{time.process_time() - started:.0f} CPU seconds"
        + ("" if found.ok and result.accuracy.ok else f". FAILED. {found} {result.accuracy}")
    )


def fits() -> bool:
    """Every default fit must converge."""
    passed = True
    for model in "constant", "shifts", "horseshoe":
        for name, (sampling, _) in TREES.items():
            result, figures = fitted(read(name), model, sampling=sampling, random_seed=1)
            passed &= result.convergence.ok and result.accuracy.ok
            print(f"{model}, {name}: {figures}", flush=True)
    return passed


def scan(label: str, tree: bd.FossilTree, span: tuple[float, float], **options: Any) -> Any:
    """Print the support for an event in the span. Return it, or NaN if the fit has failed."""
    result, figures = fitted(tree, "mass-extinctions", **SCAN, **options)
    support = result.event_support(bins=span)
    found, ages = support.bins.iloc[0], support.events["age"]
    low, high = ages[ages.between(*span)].quantile([0.05, 0.95])
    print(
        f"{label}: probability {found['probability']:.3f}, 2 ln BF {found['two_log_bf']:.1f} ± "
        f"{found['two_log_bf_error']:.1f}, survival {found['survival']:.2f}, ages {low:.2f} to "
        f"{high:.2f}; {figures}",
        flush=True,
    )
    return found["two_log_bf"] if result.convergence.ok else np.nan


def scans() -> bool:
    """Four seeds must find very strong support."""
    tree = read(CROCODYLOMORPHS)
    return all([scan(f"Seed {x}", tree, SPAN, random_seed=x) > 10 for x in range(1, 5)])  # noqa: C419


def sensitivity() -> bool:
    """Other removals, and the tied fossils spread evenly over their stratum. Each must converge."""
    tree, found = read(CROCODYLOMORPHS), []
    for removal in 0.5, 1:
        found.append(scan(f"Removal {removal}", tree, SPAN, removal=removal, random_seed=1))
    ages, tied = tree.fossil_ages.copy(), np.isclose(tree.fossil_ages, np.mean(STRATUM))
    ages[tied] = STRATUM[0] + np.ptp(STRATUM) * (np.arange(tied.sum()) + 0.5) / tied.sum()
    spread = bd.FossilTree(tree.ages, fossil_ages=ages)
    for removal in 0, 1:
        label = f"{tied.sum()} tied fossils spread, removal {removal}"
        found.append(scan(label, spread, SPAN, removal=removal, random_seed=1))
    return not np.isnan(found).any()


if __name__ == "__main__":
    checks = {"fits": fits, "scans": scans, "sensitivity": sensitivity}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(checks))
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    results = [checks[name]() for name in parser.parse_args().checks or checks]
    sys.exit(not all(results))
