"""Feed damaged input to the readers; anything but a sound result or a TreeError is a failure.

    python verification/fuzz_readers.py --seconds 600

Inputs are mutations of the small examples below and, where BIRTHDEATH_TREES (by default
../shared/trees) exists, of its smaller files. Each failure is saved, and the exit status is 1.
"""

import argparse
import bz2
import gzip
import lzma
import os
import pickle
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from pymc_birthdeath.readers import read_clade_counts, read_covariate, read_tree, read_trees
from pymc_birthdeath.trees import DatedTree, FossilTree, TreeError, TreeWarning

TREE = "(((A:1,B:1)ab:1,'C c':2)abc:1.5,(D:0.5,E:0.5,F:0.5):3):0.25;"
TREES = [
    TREE,
    "((A:1.0001,B:1)[&x={1,2},y=\"a;b\"]0.9:1,\n(C:1[a[b]]):1);\n(('O''Brien':1E-0,É:1):.5,C:1.5)",
    "(((A:2,B:2):-0.1,C:1.9):1,(D:0,E:0):2.9,F:0.4);",
    "#NEXUS\nbegin taxa; taxlabels A 'B b' C; end;\nbegin trees;\ntranslate 1 A, 2 'B b', 3 C;\n"
    "tree one [&lnP=-1] = [&R] ((1:1,2:1):1,3:2);\nutree * two = ((1:2,3:2):1,2:3):0;\nend;\n",
    "Iteration\tPosterior\tpsi\n0\t-9.5\t((A[&index=1]:1,B:1):1,C:2):0;\n1\t-8\t(A:3,B:3):0;\n",
    "#NEXUS\nbegin data; title d; dimensions ntax=3 nchar=2; format interleave; matrix\n"
    "'A's' A\nB {AC}\nC T\n'A's' A\nB C\nC T;\nend;\nbegin taxa; taxlabels X Y Z; end;\n"
    "begin trees; link taxa=d; tree t = [&clockrate=0.5] ((1:1,b:1):1,3:2):NaN; end;\n",
    "((((A:1,F:0):1,(B:0.5)G:1)0.9:1,(H:0,I:0):1,C:3,J:0):1,K:0):2;",
    "((A:1,(B:1)95:0.5):1,dummy:9);",
    "Smith (2010), J.((A:1,B:1):1,C:2);",
    '> write.tree(t)\n[1] "((A:1,B:1):1,C:2);" "(A:1,B:1);"\n',
    "r8s\n[TREE DESCRIPTION of tree t]\ntree t = ((A:1,B:1):1,C:2)root;\n",
]
TABLES = [
    "Node ages\n\nage\n0,5\n1,25\n3\n",
    '"","x"\n"1",0.5\n"2",1.5e0\n"3",3\n',
    "Age (Ma);Temperature\n0;3,5\n1,5;NA\n1,5;4\n10;1.234,5\n",
    "# age level\n0 1.5\n2 -3\n9 4\n",
    'clade,missing\nab,3\n"D,E",0\nA;C c,12\n',
    "tip1\ttip2\ttotal\tcrown age\nA\tB\t5\t1\nA\tD\t20\t3.5\n",
    "age,total\n1.0,4\n2,7\n",
    "# Missing value: -99.9\n# ages in 10^3 yr\n> T (C)\tAge model\nC\tka\n3\t0\n-99.9\t5\n8\t9\n",
    "t,T\n0,3\n5,99\n9,8\n",
    'genus,total\nA,"1,118"\nab,2000\n',
    "1.0\nA\tx\t0.5\nB\tx\t0.5\nD\ty\t0.1\n",
    "c(`5` = 9.5, `6` = 1,\n`7` = 2)\n",
    "9.5 1 2 3 4\n5 6\n",
    "  5   6   7\n9.5 1.0 2.0\n",
    "[1] 9.5 1.0\n[3] 2.0\n",
]
WORDS = [
    *"()[]'\",:;=\t\n\r #-+._0e*&{}|\\\x00\x01\x1aé²٣−\u00a0\ufeff\u2028",
    *["nan", "inf", "NA", "1e308", "-1e308", "1e-320", "1e999", "9" * 30, "9" * 5000, ":0", ":-1"],
    *["''", "[&", "(,)", "#NEXUS", "begin trees;", "end;", "tree t=", "translate ", "taxlabels "],
    *["age", "total", "missing", "tips", "1,000", "1.000", "sep=;", "missing value ", "ka", "c("],
]
NUMBERS = [b"0", b"-0.0", b"1", b"2", b"-1", b"0.999", b"1e-300", b"5e-324", b"1e289", b"-1e-13"]
SLOW_SECONDS = 5


def mutate(data: bytes, others: list[bytes], rng: random.Random) -> bytes:
    """Make one random change."""
    start = rng.randint(0, len(data))
    end = min(len(data), start + int(rng.expovariate(0.3)))
    match rng.randrange(8):
        case 0:
            return data[:start] + data[end + 1 :]
        case 1:
            return data[:start] if rng.random() < 0.7 else data[start:]
        case 2:
            return data[:start] + rng.randbytes(1) + data[start + 1 :]
        case 3:
            return data[:start] + data[start:end] * rng.choice([2, 3, 50, 3000]) + data[end:]
        case 4:
            other = rng.choice(others)
            cut = rng.randrange(len(other))
            return data[:start] + other[cut : cut + rng.randint(1, 60)] + data[end:]
        case 5:
            share, number = rng.choice([0.1, 0.5, 1]), rng.choice(NUMBERS)
            return re.sub(rb"[\d.]+", lambda old: number if rng.random() < share else old[0], data)
        case _:
            return data[:start] + rng.choice(WORDS).encode() + data[rng.choice([start, end]) :]


def make_input(seeds: list[bytes], rng: random.Random) -> bytes:
    """Mutate a seed, and sometimes encode or compress it and damage that too."""
    data = rng.choice(seeds)
    for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 6])):
        data = mutate(data, seeds, rng)[:300_000]
    if rng.random() < 0.1:
        encoding = rng.choice(["utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252"])
        data = data.decode(errors="replace").encode(encoding, errors="replace")
    if rng.random() < 0.05:
        data = rng.choice([gzip.compress, bz2.compress, lambda d: lzma.compress(d, preset=0)])(data)
    return mutate(data, seeds, rng) if rng.random() < 0.1 else data


def check_tree(tree: DatedTree) -> None:
    """A tree that was read must be usable, and survive being written and read again."""
    assert np.isfinite(tree.ages).all()
    assert (np.diff(tree.ages, prepend=0) >= 0).all()
    assert pickle.loads(pickle.dumps(tree)) == tree
    assert "nan" not in tree._repr_html_().partition("<svg")[2]
    if tree.tip_labels is not None:
        assert len(tree.tip_labels) == tree.n_tips
        try:
            again = read_tree(tree.to_newick())
        except TreeError as error:
            raise AssertionError(f"its own Newick is refused: {error}") from None
        assert again.tip_labels == tree.tip_labels
        np.testing.assert_allclose(again.ages, tree.ages, rtol=0, atol=1e-9 * tree.crown_age)


def try_trees(data: bytes) -> None:
    for tree in read_trees(data)[:2]:
        check_tree(tree)


def try_dropping(data: bytes) -> None:
    check_tree(read_tree(data, index=0, drop_early_tips=True))


def try_text(data: bytes) -> None:
    # The line break keeps the text from being taken for a path.
    check_tree(read_tree(data.decode(errors="surrogateescape") + "\n", index=-1, tolerance=10))


def check_fossil_tree(tree: FossilTree) -> None:
    """Likewise with fossils, whose Newick is read back with what it cannot hold."""
    assert pickle.loads(pickle.dumps(tree)) == tree
    assert "nan" not in tree._repr_html_().partition("<svg")[2]
    assert len(tree.tip_labels) == tree.n_tips
    assert len(tree.living_labels) == tree.n_living
    assert len(tree.ancestor_labels) == tree.ancestor_ages.size
    nodes = tree._topology
    if (abs(nodes.branch_lengths(None)[nodes.n_children == 0]) <= 1e-9 * nodes.ages[0]).any():
        return  # Written with length 0, such a tip reads as a sampled ancestor.
    youngest = tree.fossil_ages[0] if not tree.n_living else 0
    try:
        again = read_tree(tree.to_newick(), fossils=True, living=[], youngest_age=youngest)
    except TreeError as error:
        raise AssertionError(f"its own Newick is refused: {error}") from None
    assert again.n_tips + again.ancestor_ages.size == tree.n_tips + tree.ancestor_ages.size


def try_fossils(data: bytes) -> None:
    check_fossil_tree(read_tree(data, index=0, fossils=True))


def try_living(data: bytes) -> None:
    check_fossil_tree(read_tree(data, index=0, fossils=True, living=["A"]))


def try_extinct(data: bytes) -> None:
    check_fossil_tree(read_tree(data, index=0, fossils=True, youngest_age=66))


def try_covariate(data: bytes) -> None:
    covariate = read_covariate(data)
    assert np.isfinite(covariate.values).all()
    assert (np.diff(covariate.ages) > 0).all()


def try_clades(data: bytes) -> None:
    tree = read_tree(TREE)
    ages, missing = read_clade_counts(data).resolve(tree)
    assert np.isin(ages, tree.ages).all()
    assert (missing >= 0).all()


ATTEMPTS = [
    *(try_trees, try_dropping, try_text, try_fossils, try_living, try_extinct),
    *(try_covariate, try_clades),
]


def load_seeds() -> list[bytes]:
    folder = Path(os.environ.get("BIRTHDEATH_TREES", Path(__file__).parents[2] / "shared/trees"))
    real = [path.read_bytes() for path in sorted(folder.glob("*")) if path.stat().st_size < 35_000]
    return [text.encode() for text in TREES * 8 + TABLES * 5] + real


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="folder for failing inputs (default: temporary)")
    options = parser.parse_args()

    warnings.simplefilter("error")
    warnings.simplefilter("ignore", TreeWarning)
    seeds, rng = load_seeds(), random.Random(options.seed)
    outcomes: Counter[str] = Counter()
    seen = set()
    deadline = time.monotonic() + options.seconds
    while time.monotonic() < deadline:
        data = make_input(seeds, rng)
        outcomes["inputs"] += 1
        for attempt in ATTEMPTS:
            started = time.process_time()
            try:
                try:
                    attempt(data)
                    outcomes["results"] += 1
                except TreeError:
                    outcomes["refusals"] += 1
                assert time.process_time() - started < SLOW_SECONDS, "too slow"
            except Exception as error:
                outcomes["failures"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                if (kind := (type(error), frames[-1].filename, frames[-1].lineno)) not in seen:
                    seen.add(kind)
                    options.out = options.out or Path(tempfile.mkdtemp(prefix="fuzz-"))
                    options.out.mkdir(parents=True, exist_ok=True)
                    path = options.out / f"{options.seed}-{outcomes['inputs']}"
                    path.write_bytes(data)
                    print(f"{path}: {attempt.__name__}: {data[:200]!r}", flush=True)
                    traceback.print_exception(error, limit=-2)
    print(", ".join(f"{outcomes[k]:,} {k}" for k in ("inputs", "results", "refusals", "failures")))
    return 1 if outcomes["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
