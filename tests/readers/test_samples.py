"""Files of many trees, and the limits on size."""

import gzip
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree, read_trees
from pymc_birthdeath.readers import formats, limits, read_covariate, sample


def numbered(count):
    return "".join(f"(A:{age},B:{age});\n" for age in range(1, count + 1))


def crowns(trees):
    return [tree.crown_age for tree in trees]


@pytest.fixture
def nothing_kept(monkeypatch):
    monkeypatch.setattr(sample, "_KEPT_TIPS", 0)


def test_one_of_several_trees_needs_an_index():
    with pytest.raises(TreeError, match=r"holds 3 trees.*index=.*random start.*read_trees"):
        read_tree(numbered(3))
    assert crowns(read_tree(numbered(3), index=i) for i in (0, 2, -1, -3)) == [1, 3, 3, 1]
    for index in (3, -4):
        with pytest.raises(TreeError, match=f"no index {index} in its 3 trees"):
            read_tree(numbered(3), index=index)


@pytest.mark.parametrize(
    ("options", "ages"),
    [
        ({"burn_in": 97}, [98, 99, 100]),
        ({"burn_in": 0.29, "thin": 35}, [30, 65, 100]),
        ({"burn_in": 1, "thin": 500}, [2]),
    ],
)
def test_burn_in_and_thinning(options, ages):
    trees = read_trees(numbered(100), **options)
    assert crowns(trees) == ages == [index + 1 for index in trees.indices]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *(("burn_in", value) for value in (-1, 1.0, 2.5, "10", float("nan"), 3)),
        *(("thin", value) for value in (0, 1.5, True)),
        *(("tolerance", value) for value in (-0.1, float("nan"), None)),
    ],
)
def test_bad_options_are_named_with_their_value(option, value):
    with pytest.raises(TreeError, match=f"{option}.*{value}"):
        read_trees(numbered(3), **{option: value})


def test_only_the_selected_trees_are_judged():
    text = "(A:1,B:5);" + numbered(2)
    assert crowns(read_trees(text, burn_in=1)) == [1, 2]
    with pytest.raises(TreeError, match="index 0"):
        read_trees(text)
    assert read_tree(numbered(2) + "(A:1,", index=1).crown_age == 2


@pytest.mark.usefixtures("nothing_kept")
def test_warnings_are_summed_and_not_repeated():
    text = "(A:1,B:1,C:0.999); (A:1,B:1); ((A:1,B:1,C:1):1,D:2,E:1.99);"
    with pytest.warns(TreeWarning) as caught:
        trees = read_trees(text)
    uneven, polytomies = (str(one.message) for one in caught)
    assert "2 tips end before the present in 2 of 3 trees (the worst is tip 'E'" in uneven
    assert "3 polytomies in 2 of 3 trees" in polytomies
    assert [tree.n_tips for tree in trees] == [3, 2, 5]


@pytest.mark.usefixtures("nothing_kept")
@pytest.mark.parametrize("encode", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_a_streamed_sample_is_a_sequence(encode, tmp_path, monkeypatch):
    (tmp_path / "trees").write_bytes(encode(numbered(40)))
    monkeypatch.chdir(tmp_path)
    trees = read_trees("trees")
    monkeypatch.chdir(tmp_path.parent)
    everything = list(range(1, 41))
    assert len(trees) == 40
    assert crowns(trees[i] for i in (30, 2, -1, 2)) == [31, 3, 40, 3]
    assert crowns(trees[::-7]) == everything[::-7]
    assert crowns(trees) == crowns(pickle.loads(pickle.dumps(trees))) == everything
    with ThreadPoolExecutor(4) as pool:
        assert crowns(pool.map(trees.__getitem__, range(40))) == everything
    with pytest.raises(IndexError):
        trees[40]


@pytest.mark.usefixtures("nothing_kept")
def test_a_file_may_grow_but_not_change(tmp_path):
    path = tmp_path / "trees"
    path.write_text(numbered(2))
    growing, changing = read_trees(path), read_trees(path)
    path.write_text(numbered(3))
    assert crowns(growing) == [1, 2]
    path.write_text(numbered(2).replace("2", "7"))
    with pytest.raises(TreeError, match="has changed"):
        changing[1]


@pytest.mark.usefixtures("nothing_kept")
def test_memory_does_not_grow_with_the_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_HEAD", 1000)
    line = f"({'A' * 20_000}:1,B:1);\n"

    def peak(count):
        (tmp_path / "trees").write_text(line * count)
        tracemalloc.start()
        try:
            assert sum(crowns(read_trees(tmp_path / "trees"))) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Holding the 450 more trees, or their text, would take 9 MB.
    assert peak(500) - peak(50) < 500_000


def test_trees_in_memory_pass_through():
    tree = DatedTree([1, 2])
    assert read_tree(tree) is tree
    assert read_tree([2, 1]) == read_tree(tree.ages) == tree
    assert crowns(read_trees([tree, DatedTree([5]), tree], burn_in=1)) == [5, 2]
    assert crowns(read_trees(read_trees(numbered(4)), thin=2)) == [1, 3]


@pytest.mark.parametrize(
    ("limit", "value", "within", "past"),
    [
        ("TIPS", 2, "(A:1,B:1);", "((A:1,B:1):1,C:2);"),
        ("NODES", 3, "(A:1,B:1);", "((A:1):1,B:2);"),
        ("MARKS", 2, "(A[]:1,B[]:1);", "(A[]:1,B[]:1)[];"),
        ("STATEMENTS", 3, numbered(3), numbered(4)),
        ("STATEMENT_BYTES", 20, numbered(9), "(A:1,B:1)" + " " * 20),
        ("FILE_BYTES", 100, numbered(9), numbered(90)),
        ("TABLE_BYTES", 10, "age\n1\n2\n", "age\n1\n2\n3\n4\n"),
        ("TABLE_CELLS", 3, "age\n1\n2\n", "age\n1\n2\n3\n"),
        ("TABLE_LINE", 4, "age\n1.25\n", "age\n1.125\n"),
        ("TABLE_ROWS", 2, "age\n1\n2\n", "age\n" + "1\n" * 2000),
    ],
    ids=lambda value: str(value)[:16],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_limit_is_enforced(limit, value, within, past, pack, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    path = tmp_path / "input"
    path.write_bytes(pack(within.encode()))
    assert read_trees(path)[0].ages[0] >= 1
    path.write_bytes(pack(past.encode()))
    with pytest.raises(TreeError, match="size limit"):
        read_trees(path)


def test_extreme_compression_is_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_BYTES", 10**6)
    path = tmp_path / "input"
    path.write_bytes(gzip.compress(b"(A:1,B:1)" + b" " * 10**7))
    with pytest.raises(TreeError, match="unpack it first"):
        read_tree(path)


def test_a_table_that_unpacks_to_gigabytes_is_refused(tmp_path):
    path = tmp_path / "input"
    path.write_bytes(gzip.compress(b"1.5,2\n" * 10**6) * 1000)
    with pytest.raises(TreeError, match="size limit"):
        read_covariate(path)


def test_samples_pickled_by_release_011ddfd_still_open():
    path = Path(__file__).with_name("released-samples.pickle")
    nexus, objects, table = pickle.loads(path.read_bytes())
    assert [tree.tip_labels for tree in nexus] == [("A", "B"), ("X", "Y")]
    assert objects._store.load(0)[0].ages.tolist() == [1, 2]
    assert table[0].ages.tolist() == [0, 1]
