"""Published files, against their index and against two other readers."""

import csv
import gzip
import re
import sys
import warnings

import dendropy
import numpy as np
import pytest
from dendropy.calculate.treemeasure import pybus_harvey_gamma
from numpy.testing import assert_allclose

from pymc_birthdeath import TreeError, read_tree, read_trees
from pymc_birthdeath.readers import read_covariate

ignore_oddities = pytest.mark.filterwarnings("ignore::pymc_birthdeath.TreeWarning")
ERRORS = {
    "error (not dated)": "not a dated tree",
    "error (fossil tips)": "fossils",
    "error (negative branches at the root)": "negative branch lengths",
}


@pytest.fixture(scope="module")
def rows(real_trees):
    with (real_trees / "index.tsv").open(encoding="utf-8") as file:
        table = list(csv.DictReader(file, delimiter="\t"))
    return [row | {"path": real_trees / row["file"]} for row in table]


@pytest.fixture(scope="module")
def readable(rows):
    chosen = [row for row in rows if row["expected"] not in (*ERRORS, "covariate table")]
    assert chosen
    return chosen


def text_of(path):
    content = path.read_bytes()
    return (gzip.decompress(content) if path.suffix == ".gz" else content).decode()


def test_first_trees_match_the_index(readable):
    for row in readable:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tree = read_tree(row["path"], index=0 if row["n_trees"] != "1" else None)
        edge = 0 if row["root_edge"] == "none" else float(row["root_edge"])
        crown_age = float(row["crown_age"])
        assert tree.n_tips == int(row["tips"]), row["file"]
        assert tree.crown_age == pytest.approx(crown_age, rel=1e-12), row["file"]
        assert tree.stem_age == (pytest.approx(crown_age + edge) if edge else None), row["file"]

        expected = [r"\d+ tips? ends? before"] if float(row["rel_spread"]) > 1e-4 else []
        for column, words in (
            ("polytomies", "polytom"),
            ("zero_branches", "zero-length"),
            ("negative_branches", "negative"),
        ):
            expected += [f": {int(row[column]):,} {words}"] if int(row[column]) else []
        assert bool(expected) == ("warning" in row["expected"]), row["file"]
        assert len(caught) == len(expected), row["file"]
        for warning, pattern in zip(caught, expected, strict=True):
            assert re.search(pattern, str(warning.message))


@ignore_oddities
def test_samples_match_the_index(readable):
    samples = [row for row in readable if "read_trees" in row["expected"]]
    assert samples
    for row in samples:
        assert [t.n_tips for t in read_trees(row["path"])] == [int(row["tips"])] * int(
            row["n_trees"]
        )
        with pytest.raises(TreeError, match=f"holds {row['n_trees']} trees"):
            read_tree(row["path"])


@pytest.mark.parametrize("expected", ERRORS)
def test_refusals_match_the_index(rows, expected):
    paths = [row["path"] for row in rows if row["expected"] == expected]
    assert paths
    for path in paths:
        with pytest.raises(TreeError, match=f"{path.name}: .*{ERRORS[expected]}"):
            read_tree(path)


def test_the_temperature_record(real_trees):
    path = real_trees / "rpanda_InfTemp.csv"
    ages, values = np.loadtxt(path, delimiter=",", skiprows=1).T
    covariate = read_covariate(path, standardize=False)
    assert covariate.ages.size == 17_632 - 2_269
    assert_allclose(
        covariate.values[::50], [values[ages == a].mean() for a in covariate.ages[::50]]
    )
    with pytest.raises(TreeError, match="not a tree"):
        read_tree(path)


def ages_and_tips(postorder, children, length, label):
    """Date another library's tree, one node at a time."""
    heights, ages, tips = {}, [], []
    for node in postorder:
        below = children(node)
        heights[node] = max((heights[child] + length(child) for child in below), default=0.0)
        ages += [heights[node]] * (len(below) - 1)
        tips += [] if below else [label(node)]
    return sorted(ages), tuple(tips)


@ignore_oddities
@pytest.mark.slow
def test_every_tree_agrees_with_dendropy(readable):
    for row in readable:
        text = text_of(row["path"])
        # DendroPy reads no traces, and stumbles over UTREE and over a link to an absent block.
        if "trace" in row["producer"]:
            text = "\n".join(line.split("\t")[-1] for line in text.splitlines()[1:])
        text = re.sub(r"LINK Taxa[^;]*;", "", text.replace("UTREE", "TREE"))
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(10_000)
        try:
            theirs = dendropy.TreeList.get(
                data=text,
                schema="nexus" if text.startswith("#") else "newick",
                preserve_underscores=True,
                extract_comment_metadata=False,
            )
        finally:
            sys.setrecursionlimit(limit)
        for tree, twin in zip(read_trees(row["path"]), theirs, strict=True):
            ages, tips = ages_and_tips(
                twin.postorder_node_iter(),
                lambda node: node.child_nodes(),
                lambda node: node.edge.length,
                lambda node: node.taxon.label,
            )
            assert_allclose(tree.ages, ages, rtol=1e-13, err_msg=row["file"])
            assert tree.tip_labels == tips, row["file"]


@ignore_oddities
@pytest.mark.slow
def test_every_newick_file_agrees_with_ete3(readable):
    ete3_tree = type(read_tree("(A:1,B:1);").to_ete3())
    plain = [(row, text) for row in readable if (text := text_of(row["path"])).startswith("(")]
    assert plain
    for row, text in plain:
        twin = ete3_tree(text, format=1, quoted_node_names=True)
        ages, tips = ages_and_tips(
            twin.traverse("postorder"),
            lambda node: node.children,
            lambda node: node.dist,
            lambda node: node.name,
        )
        tree = read_tree(row["path"])
        assert_allclose(tree.ages, ages, rtol=1e-13, err_msg=row["file"])
        assert tree.tip_labels == tips, row["file"]
        assert read_tree(twin) == tree, row["file"]


@pytest.mark.parametrize("name", ["tess_conifers.nwk", "rpanda_cetacea.nwk"])
def test_gamma_and_ages_agree_with_dendropys_own(real_trees, name):
    twin = dendropy.Tree.get(path=real_trees / name, schema="newick")
    tree = read_tree(real_trees / name)
    assert tree.gamma() == pytest.approx(pybus_harvey_gamma(twin), rel=1e-10)
    assert_allclose(tree.ages, twin.internal_node_ages(), rtol=1e-12)
