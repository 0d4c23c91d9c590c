"""Time the tree readers against ete3, and measure how they scale and how fast they refuse.

    python benchmarks/reading.py [speed] [scaling] [limits] [sample]

Each measurement runs in a fresh process with 2 GB of address space (Linux). `speed` needs the
published plant tree in BIRTHDEATH_TREES (by default ../shared/trees). `sample`, which runs only
when named, writes a 4 GB file of 10,000 trees of 10,000 tips to the temporary folder.
"""

import gzip
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from pymc_birthdeath.readers import limits, read_tree, read_trees
from pymc_birthdeath.simulation.lineages import in_preorder
from pymc_birthdeath.trees import TreeError
from pymc_birthdeath.trees.dated_tree import from_topology
from pymc_birthdeath.trees.topology import Topology

MEMORY_CAP = 2 * 10**9


def read_with_ete3(path: str) -> Callable[[], object]:
    import ete3

    return lambda: ete3.Tree(gzip.decompress(Path(path).read_bytes()).decode(), format=1)


READERS: dict[str, Callable[[str], Callable[[], object]]] = {
    "ete3": read_with_ete3,
    "tree": lambda path: lambda: read_tree(path),
    "trees": lambda path: lambda: sum(tree.crown_age for tree in read_trees(path)),
    "thinned": lambda path: lambda: sum(tree.crown_age for tree in read_trees(path, thin=10)),
}


def measure_here(reader: str, path: str, repeats: int) -> dict[str, Any]:
    """The best time of some runs; with repeats, also the peak that one run allocates."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("ignore")
    read = READERS[reader](path)
    result: dict[str, Any] = {"seconds": np.inf, "outcome": "read"}
    for _ in range(repeats):
        started = time.perf_counter()
        try:
            read()
        except TreeError as error:
            result["outcome"] = "refused" if "size limit" in str(error) else str(error)
        result["seconds"] = min(result["seconds"], time.perf_counter() - started)
    status = Path("/proc/self/status").read_text()
    result["resident"] = int(status.partition("VmHWM:")[2].split()[0]) / 1e3
    if repeats > 1:
        tracemalloc.start()
        read()
        result["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
    return result


def measure(reader: str, path: Path, repeats: int = 1) -> dict[str, Any]:
    command = [sys.executable, __file__, "--one", reader, str(path), str(repeats)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def newick(n_tips: int, *, ladder: bool = False) -> bytes:
    """A ladder, or a tree whose depth is the logarithm of its size, with full-length numbers."""
    inner = np.arange(n_tips - 1)
    ages = np.sort(np.random.default_rng(n_tips).uniform(1, 100, n_tips - 1))[::-1]
    if ladder:
        parents = np.concatenate([inner - 1, inner, inner[-1:]])
    else:
        parents = (np.arange(2 * n_tips - 1) - 1) // 2
    labels = np.array([""] * (n_tips - 1) + [f"t{number}" for number in range(n_tips)], object)
    [(parents, order)] = in_preorder(parents, np.zeros_like(parents))
    topology = Topology(parents, np.append(ages, np.zeros(n_tips))[order], tuple(labels[order]))
    return from_topology(topology, None).to_newick().encode() + b"\n"


def write(path: Path, pieces: Iterable[bytes]) -> Path:
    with path.open("wb") as file:
        file.writelines(pieces)
    return path


def speed(folder: Path) -> None:
    trees = Path(os.environ.get("BIRTHDEATH_TREES", Path(__file__).parents[2] / "shared/trees"))
    path = trees / "plants_GBOTB_extended.nwk.gz"
    if not path.exists():
        print(f"speed: skipped, there is no {path}")
        return
    ours, theirs = (measure(reader, path, 7)["seconds"] for reader in ("tree", "ete3"))
    print(f"74,531 plants: {ours:.3f} s, ete3 {theirs:.3f} s, {theirs / ours:.1f} times as fast")


def scaling(folder: Path) -> None:
    one = newick(1000)
    cases: list[tuple[str, str, int, Callable[[int], Iterable[bytes]]]] = [
        ("tips", "tree", 10_000, lambda size: [newick(size)]),
        ("tips", "tree", 100_000, lambda size: [newick(size)]),
        ("tips of a ladder", "tree", 100_000, lambda size: [newick(size, ladder=True)]),
        ("trees of 1,000 tips", "trees", 100, lambda size: repeat(one, size)),
    ]
    for what, reader, size, make in cases:
        small, large = (
            measure(reader, write(folder / "input", make(n)), 3) for n in (size, 10 * size)
        )
        changes = (
            f"{small[key]:.3g} to {large[key]:.3g} {unit} (x{large[key] / small[key]:.1f})"
            for key, unit in (("seconds", "s"), ("allocated", "MB"))
        )
        print(f"{size:,} to {10 * size:,} {what}: {', '.join(changes)}")


def limits_of_size(folder: Path) -> None:
    def packed(text: bytes, times: int, first: bytes = b"") -> Iterable[bytes]:
        return [gzip.compress(first), *repeat(gzip.compress(text), times)]

    million = 10**6
    long_tree = b"(" + b"A" * million + b":1,B:1);"
    cases: dict[str, Callable[[], Iterable[bytes]]] = {
        "a tree at the limit of tips": lambda: [newick(limits.TIPS)],
        "a table at the limit of rows": lambda: [b"age\n", b"1.23456789\n" * limits.TABLE_ROWS],
        "too many tips": lambda: [b"(", b"A:1," * 30 * million, b"B:1);"],
        "too many nodes": lambda: [b"(" * 200 * million, b"A:1,B:1);"],
        "too many rows": lambda: [b"age\n", b"1\n" * 30 * million],
        "too many cells": lambda: [(b"12," * 1000 + b"\n") * 20_000],
        "gzip, 20 GB of spaces": lambda: packed(b" " * million, 20_000),
        "gzip, a 20 GB comment": lambda: packed(b"x;" * million, 10_000, b"#NEXUS\n["),
        "gzip, 20 GB of small comments": lambda: packed(b"[a;]" * million, 5_000, b"(A"),
        "gzip, 20 GB of small trees": lambda: packed(b"(A:1,B:1);" * 100_000, 20_000),
        "gzip, 200 GB of large trees": lambda: packed(long_tree, 200_000),
        "gzip, a 20 GB table": lambda: packed(b"1.5\n" * 250_000, 20_000),
    }
    for what, make in cases.items():
        report(what, measure("tree", write(folder / "input", make())))
    os.truncate(write(folder / "input", [b"(A:1,B:1);"]), limits.FILE_BYTES + 1)
    report("too large a file", measure("tree", folder / "input"))


def sample(folder: Path) -> None:
    path = write(folder / "input", repeat(newick(10_000), 10_000))
    what = f"10,000 trees of 10,000 tips ({path.stat().st_size / 1e9:.1f} GB), every tenth"
    report(what, measure("thinned", path))


def report(what: str, result: dict[str, Any]) -> None:
    print(f"{what}: {result['outcome']} in {result['seconds']:.2f} s, {result['resident']:.0f} MB")


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--one"]:
        print(json.dumps(measure_here(arguments[1], arguments[2], int(arguments[3]))))
        return
    parts = {"speed": speed, "scaling": scaling, "limits": limits_of_size, "sample": sample}
    if not set(arguments) <= set(parts):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments or ["speed", "scaling", "limits"]:
            parts[name](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
