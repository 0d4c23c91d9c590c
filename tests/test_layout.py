"""The package keeps the layout of docs/architecture.md."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import pymc_birthdeath as bd

SOURCE = Path(bd.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


def imported(path, root=SOURCE):
    """The package's files that a file imports when it runs, in functions too."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [x for x in tree.body if not ast.unparse(x).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert not any(x.name.startswith(root.name) for x in node.names), path
        elif isinstance(node, ast.ImportFrom) and not node.level:
            assert not node.module.startswith(root.name), f"{path} must import relatively"
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                places = base / name.name, base
                files = [y for x in places for y in (x.with_suffix(".py"), x / "__init__.py")]
                yield next(filter(Path.is_file, files))


def import_order(root):
    graph = {path: set(imported(path, root)) for path in root.rglob("*.py")}
    return list(TopologicalSorter(graph).static_order())


def layer(path):
    return path.relative_to(SOURCE).parts[0].removesuffix(".py")


def test_imports_form_no_cycle():
    assert len(import_order(SOURCE)) > 100


def test_a_cycle_through_a_function_is_found(tmp_path):
    (tmp_path / "one.py").write_text("from .other import x")
    (tmp_path / "other.py").write_text("def f():\n    from . import one")
    with pytest.raises(CycleError):
        import_order(tmp_path)


def test_imports_point_down_the_documented_table():
    table = PAGE.read_text(encoding="utf-8").partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    order = ["__init__", *(x for row in rows for x in re.findall(r"`(\w+)(?:/|\.py)`", row))]
    assert {layer(path) for path in SOURCE.rglob("*.py")} == set(order)
    upward = [
        (path.name, layer(other))
        for path in SOURCE.rglob("*.py")
        for other in imported(path)
        if 0 < order.index(layer(other)) < order.index(layer(path))
    ]
    assert upward == []


def test_few_files_ask_what_kind_of_tree_they_have():
    """Whether a process leaves fossils is another question, which its simulators must ask."""
    asking = re.compile(
        r"isinstance\([^()]*(Dated|Fossil)(Tree|Likelihood)|has_fossils\("
        r'|(settings|given|source|check|facts|tree)\.fossils\b|"fossils" in'
    )
    files = {
        str(path.relative_to(SOURCE))
        for path in SOURCE.rglob("*.py")
        if layer(path) not in ("readers", "trees", "likelihood")
        and asking.search(path.read_text("utf-8"))
    }
    assert 0 < len(files) <= 8, files


def test_storage_reports_and_plots_touch_no_private_member():
    folders = [SOURCE / name for name in ("report", "plots", "templates")]
    files = [SOURCE / "storage.py", *(x for folder in folders for x in folder.glob("*.*"))]
    private = re.compile(r"[\w)\]]\._[a-zA-Z]\w*|import .*\b_[a-zA-Z]\w*")
    assert len(files) > 10
    assert [x for file in files for x in private.findall(file.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize(
    ("pattern", "file", "bounded"),
    [
        (
            r"numba\.core|_nrt\b|no_c\w+_wrapper|\._cache\b|\._re(build|duce)\(",
            "caching.py",
            "numba",
        ),
        (
            r"pytensor\.link\.numba\.|jit_fn|_vectorize_node|\._fn\b",
            "pytensor_internals.py",
            "pytensor",
        ),
        (r"f_locals", "pymc_call.py", None),
    ],
)
def test_a_dependency_s_private_interfaces_are_used_in_one_file(pattern, file, bounded):
    using = [x.name for x in SOURCE.rglob("*.py") if re.search(pattern, x.read_text("utf-8"))]
    assert using == [file]
    if bounded:
        project = (PAGE.parents[1] / "pyproject.toml").read_text("utf-8")
        assert re.search(rf'"{bounded}>=[\d.]+,<\d+\.\d+"', project)


def test_both_kinds_of_fit_have_the_same_verbs():
    one, many = (
        {name for name in dir(kind) if name[0] != "_" and callable(getattr(kind, name))}
        for kind in (bd.Fit, bd.PooledFit)
    )
    assert one == many - {
        "only_converged",
        "plot_trees",
        "support_by_tree",
    }  # These choose among trees.
