"""Read a column of node ages as a tree."""

import re

import numpy as np

from ..trees.dated_tree import DatedTree
from ..trees.errors import TreeError, quote
from .cells import names_age, words
from .findings import Cause, Finding
from .sources import Source
from .table import Table, read_table

_UNNAMED = re.compile(r"x|v1|0|values?")
# Other numbers that a table of nodes may carry.
_ABOUT_NODES = re.compile(
    r"\b(?:nodes?|id|n|no|number|row|rank|order|label|clade|parent|lower|upper|low|high|min|max|"
    r"hpd\d*|ci|sd|se|support|posterior|bootstrap)\b|^$"
)
_TIPS = re.compile(r"(?:tip|species|taxon|fossil)(?: name| label)?")
_NOT_AGES = re.compile(r"\b(?:lengths?|brlens?|rates?|temp|temperature|intervals?|waiting|tip)\b")


def read_ages(source: Source) -> tuple[DatedTree, list[Finding]]:
    """Read the one column of a table that holds node ages."""
    with source.placing_errors():
        table = read_table(source, one_column=True)
        ages = table.ages(_age_column(table))
        tree = DatedTree(ages)
    zeros = np.flatnonzero(ages == 0)
    if not zeros.size:
        return tree, []
    return tree, [Finding(Cause.ZERO_AGES, zeros.size, f"first on line {table.lines[zeros[0]]}")]


def _age_column(table: Table) -> int:
    names = table.names
    if names is None:
        candidates = table.numeric or [0]
    else:
        candidates = [i for i, name in enumerate(names) if names_age(name)]
        candidates = candidates or [i for i in table.numeric if _UNNAMED.fullmatch(words(names[i]))]
        if not candidates and sum(map(bool, names)) == 1:
            candidates = [i for i, name in enumerate(names) if name]
            if _NOT_AGES.search(words(names[candidates[0]])):
                candidates = []
    if len(candidates) != 1:
        raise TreeError(
            f"cannot tell which column holds the node ages: the table has {table.listing()}. "
            "Write one age to a row, under the header 'age'."
        )
    if tips := [name for name in names or [] if _TIPS.fullmatch(words(name))]:
        raise TreeError(
            f"this is not a tree: with the column {quote(tips[0])} it seems to date tips, not "
            "nodes. If the ages are node ages, remove that column."
        )
    for other in table.numeric:
        if names and other != candidates[0] and not _ABOUT_NODES.search(words(names[other])):
            raise TreeError(
                f"this is not a tree: with numbers under {quote(names[other])} it looks like a "
                "covariate or clade-count table. Use read_covariate or read_clade_counts; if the "
                "ages are node ages, remove that column."
            )
    return candidates[0]
