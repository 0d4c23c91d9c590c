"""Read a column of node ages as a tree."""

import re
from collections.abc import Sequence

import numpy as np

from ..trees.dated_tree import DatedTree
from ..trees.errors import TreeError, quote
from .cells import is_missing, is_number, names_age, words
from .findings import Cause, Finding
from .sources import Source
from .table import Table, read_lines, tabulate
from .vectors import find_vector

_UNNAMED = re.compile(r"x|v1|0|values?")
# Other numbers that a table of nodes may carry.
_ABOUT_NODES = re.compile(
    r"\b(?:nodes?|id|n|no|number|row|rank|order|label|clade|parent|lower|upper|low|high|min|max|"
    r"hpd\d*|ci|sd|se|support|posterior|bootstrap)\b|^$"
)
_TIPS = re.compile(
    r"(?:tips?|species|spp?|taxon|taxa|fossil|genus|otu|leaf|terminal|strain|isolate|sample|"
    r"specimen|accession|organism|binomial|scientific|latin)(?: ?(?:name|label|id)s?)?"
)
# A node may also be given by a pair of tips.
_NODES = re.compile(
    r"node|crown|root|clade|mrca|divergence|split|speciation|^(?:tip|taxon|species|sp) ?[2b]$"
)
_NODE_LABEL = re.compile(r"(?i)(?:n|nd|i|in|t_n)[ _.]?\d+|.*(?:node|crown|root|clade|mrca).*")
_BINOMIAL = re.compile(r"[A-Z](?:[a-z]+[_ .]|\.[_ ]?|_)[a-z]{2,}.*")
_GENUS = re.compile(r"(?!.*(?:ae|ales|formes|oidea|ini)$)[A-Z][a-z]{2,}")
_NAME_AND_DATE = re.compile(r'"?[A-Za-z][^\t,;]{0,200}[\t,; ]"?\d{1,4}([-/])\d\d?\1\d{1,4}"?\s*')
# The numbers of the nodes, with their ages lacking.
_ONLY_NUMBERED = re.compile(r"(?i)(?:nodes?|id|row|rank|index)(?:$|[,;\t])")
_OCCURRENCE = re.compile(r"\boccurrence (?:no|id)\b|\bearly interval\b|\bcollection no\b")
_RANGE = re.compile(r"^(?=.*\b(?:max ?(?:ma|age|t)|fad)\b).*\b(?:min ?(?:ma|age|t)|lad)\b")
_TAXON = re.compile(r"\b(?:taxon|taxa|species|genus|(?:accepted|identified) name)\b")
_NOT_AGES = re.compile(
    r"\b(?:lengths?|brlens?|rates?|temp|temperature|intervals?|waiting|tip|traits?|mass|weight|size)\b"
)


def read_ages(source: Source) -> tuple[DatedTree, list[Finding]]:
    """Read the one column of a table that holds node ages, or a vector from R."""
    findings: list[Finding] = []
    with source.placing_errors():
        lines, notes = read_lines(source)
        if vector := find_vector(lines):
            refuse_species(vector.names)
            table, column = Table(None, [vector.cells], vector.lines, " "), 0
            if vector.doubtful:
                findings.append(Finding(Cause.ROWS_JOINED, len(lines), f"from line {lines[0][0]}"))
        else:
            if lines and all(_NAME_AND_DATE.fullmatch(line) for _, line in lines[1:] or lines):
                raise _tips_error(f"rows such as {quote(lines[-1][1])}")
            table = tabulate(lines, notes, one_column=True)
            column = _age_column(table, findings)
        ages = table.ages(column)
        tree = DatedTree(ages)
    if (zeros := np.flatnonzero(ages == 0)).size:
        first = f"first on line {table.lines[zeros[0]]}"
        findings.append(Finding(Cause.ZERO_AGES, zeros.size, first))
    return tree, findings


def refuse_occurrences(source: Source) -> None:
    """Raise if a table lists fossils with the ranges of their ages, as a database gives them."""
    with source.placing_errors():
        for _, line in read_lines(source)[0][:40]:
            heads = " ".join(re.findall(r"[a-z]+", line[:5000].lower()))
            if _OCCURRENCE.search(heads) or (_RANGE.search(heads) and _TAXON.search(heads)):
                raise TreeError(
                    "this is a table of fossil occurrences or ranges, not a tree. With a topology "
                    "of these taxa, give both to read_cladogram(topology, table), with one row for "
                    "each fossil in it. Rates from occurrences alone need a program such as PyRate."
                )


def refuse_species(labels: Sequence[str]) -> None:
    """Raise if most of the labels of some supposed node ages are the names of species."""
    species = [x for x in labels[:200] if _BINOMIAL.match(x) and not _NODE_LABEL.fullmatch(x)]
    if 2 * len(species) > len(labels[:200]):
        raise _tips_error(f"names such as {quote(species[0])}")


def _tips_error(evidence: str) -> TreeError:
    return TreeError(
        f"this is not a tree: with {evidence}, these look like tips, not nodes, each with a trait "
        "or a date. Give the dated tree. If the numbers are node ages, head their column "
        "'node age'."
    )


def _age_column(table: Table, findings: list[Finding]) -> int:
    names = table.names
    if names is None:
        candidates = table.numeric or [0]
    else:
        candidates = [i for i, name in enumerate(names) if names_age(name)]
        candidates = candidates or [i for i in table.numeric if _UNNAMED.fullmatch(words(names[i]))]
        if len(names) == 1 and _ONLY_NUMBERED.match(names[0]):
            candidates = []
        elif not candidates and sum(map(bool, names)) == 1:
            candidates = [i for i, name in enumerate(names) if name]
            if _NOT_AGES.search(words(names[candidates[0]])):
                candidates = []
    if table.numeric:
        findings += _check_labels(table, candidates)
    if len(candidates) != 1:
        raise TreeError(
            f"cannot tell which column holds the node ages: the table has {table.listing()}. "
            "Write one age to a row, under the header 'age'."
        )
    for other in table.numeric:
        if names and other != candidates[0] and not _ABOUT_NODES.search(words(names[other])):
            raise TreeError(
                f"this is not a tree: with numbers under {quote(names[other])} it looks like a "
                "covariate or clade-count table. Use read_covariate or read_clade_counts; if the "
                "ages are node ages, remove that column."
            )
    return candidates[0]


def _check_labels(table: Table, candidates: list[int]) -> list[Finding]:
    """Labelled rows are nodes only if the header or the labels say so."""
    names = table.names or [""] * len(table.columns)
    heading = " ".join(names[i].lower() for i in candidates)
    if re.search("node|branching", heading):
        return []
    if tips := [name for name in names if _TIPS.fullmatch(words(name))]:
        raise _tips_error(f"the column {quote(tips[0])}")
    if any(_NODES.search(words(name)) for name in names):
        return []
    # A height, a date or a time may as well be a tip's.
    says_age = re.search(r"(?<![a-z])(?:ages?|ma|mya?|myrs?)(?![a-z])", heading)
    for index, cells in enumerate(table.columns):
        labels = [x for x in cells[:200] if not (is_number(x) or is_missing(x))]
        if index in table.numeric or index in candidates or 2 * len(labels) <= len(cells[:200]):
            continue
        refuse_species(labels)
        if not says_age and 2 * sum(not _NODE_LABEL.fullmatch(x) for x in labels) > len(labels):
            raise _tips_error(f"names such as {quote(labels[-1])}")
        genera = [x for x in labels if _GENUS.fullmatch(x) and not _NODE_LABEL.fullmatch(x)]
        if 2 * len(set(genera)) > len(labels):
            return [Finding(Cause.NAMED_ROWS, len(cells), f"such as {quote(genera[0])}")]
    return []
