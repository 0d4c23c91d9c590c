"""The cache of compiled code: what is stale, damaged or unwritable is compiled again."""

import ctypes
import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from pymc_birthdeath._support import caching

SIGNATURE = numba.float64(numba.float64)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def times(factor, key="key"):
    """Twice the factor, unless the cache has a function under the key, and with it its factor."""
    address, _owner = caching.c_function((key,), SIGNATURE, lambda: lambda x: factor * x)
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address)(2)


def test_a_key_is_compiled_once():
    assert [times(1), times(2), times(3, "other"), times(4)] == [2, 2, 6, 2]


@pytest.mark.parametrize(
    "change",
    [
        *(
            lambda patch, module=module: patch.setattr(f"{module}.__version__", "99")
            for module in ("llvmlite", "numba", "numpy", "pytensor")
        ),
        lambda patch: patch.setattr(caching, "SOURCES", "upgraded"),
        lambda patch: patch.setattr(sys, "version", "3.99"),
        lambda patch: patch.setenv("NUMBA_SLP_VECTORIZE", "0"),
        lambda patch: patch.setattr(
            type(caching.cpu_target.target_context.codegen()), "magic_tuple", lambda _: ("other",)
        ),
    ],
    ids=["llvmlite", "numba", "numpy", "pytensor", "package", "python", "option", "processor"],
)
def test_what_the_code_depends_on_is_part_of_the_key(change, monkeypatch):
    assert times(1) == 2
    change(monkeypatch)
    assert times(2) == 4


def test_nothing_is_kept_if_the_package_changed_while_it_was_running(folder, monkeypatch):
    monkeypatch.setattr(caching, "_read_sources", lambda: "upgraded")
    assert times(1) == 2
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: b"",
        lambda x: x[:10],
        lambda x: x[:-1],
        lambda x: x[:500] + bytes([x[500] ^ 1]) + x[501:],
        lambda x: bytes(len(x)),
    ],
    ids=["empty", "short", "cut", "one bit", "zeros"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    times(1)
    [file] = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [times(2), times(3)] == [4, 4]


def test_one_entry_cannot_pass_for_another(folder):
    times(1)
    [first] = folder.iterdir()
    times(2, "other")
    [second] = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert times(3, "other") == 6


@pytest.mark.parametrize("fault", ["a file in its place", "no permission", "full disk"])
def test_a_folder_that_cannot_be_written_only_costs_time(folder, monkeypatch, fault):
    def fail(*_):
        raise PermissionError if fault == "no permission" else OSError(28, "No space left")

    if fault == "a file in its place":
        folder.write_text("")
    else:
        monkeypatch.setattr(os, "replace" if fault == "no permission" else "fsync", fail)
    assert [times(1), times(2)] == [2, 4]
    assert not folder.is_dir() or not any(folder.iterdir())


# It prints the estimate, and how many functions Numba compiled. PyTensor 3 looks up the address of
# BLAS's matrix product through a stub in object mode. No cache can hold that, so it is left out.
FIT = """
import sys, warnings, numba.core.caching, numba.core.event, pymc_birthdeath as bd
numba.core.caching.CacheImpl._locator_classes.clear()
warnings.simplefilter("ignore")
tree, options = bd.example_tree(sys.argv[1]), eval(sys.argv[2])
with numba.core.event.install_recorder("numba:compile") as compiled:
    fit = bd.fit(tree, **options, draws=100, tune=100, random_seed=1, progressbar=False)
    fit.save(sys.argv[3])
functions = [x for _, x in compiled.buffer if "get_gemm_pointer" not in repr(x.data["dispatcher"])]
print(fit.summary()["median"].iloc[0], len(functions))
"""


@pytest.fixture
def fit_afresh(tmp_path):
    """In a new process with its own cache. Numba finds no folder, as if installed read-only."""
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'pytensor'}"}

    def fit(tree, options, out="fit"):
        command = [sys.executable, "-c", FIT, tree, repr(options), tmp_path / out]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        estimate, n_compiled = done.stdout.split()
        return float(estimate), int(n_compiled)

    return fit


@pytest.mark.long
def test_fits_share_a_cache_and_outlive_its_damage(fit_afresh, tmp_path):
    options = {"sampling": 0.5, "mass_extinctions": 2}
    with ThreadPoolExecutor() as pool:
        first, twin = pool.map(lambda out: fit_afresh("anoles", options, out), "ab")
    assert first[0] == twin[0]
    assert max(first[1], twin[1]) > 0
    assert fit_afresh("anoles", options) == (first[0], 0)
    other = fit_afresh("simulated-constant", {"sampling": 0.9, "mass_extinctions": 30})
    assert other == (pytest.approx(0.2, abs=0.08), 0)

    for file in (tmp_path / "pytensor").rglob("*"):
        if file.is_file():
            os.truncate(file, file.stat().st_size // 2)
    estimate, n_compiled = fit_afresh("anoles", options)
    assert estimate == first[0]
    assert n_compiled > 0


@pytest.mark.slow
@pytest.mark.parametrize("model", ["shifts", "exponential", "random-walk"])
@pytest.mark.long
def test_a_second_fit_of_another_tree_compiles_nothing(fit_afresh, model):
    assert fit_afresh("anoles", {"model": model})[1] > 0
    assert fit_afresh("simulated-shift", {"model": model})[1] == 0


@pytest.mark.parametrize("is_checked", [True, False])
def test_helpers_serve_their_callers_with_any_version_of_numba(is_checked, monkeypatch):
    versions = [numba.version_info.short if is_checked else (0, 0)] * 2
    monkeypatch.setattr(caching, "_CHECKED_NUMBA", versions)
    inner = caching.inlined(lambda x: 3 * x)
    outer = caching.compiled(lambda x: inner(x) + inner(1.0))
    assert caching.kept_on_disk(lambda x: outer(x) * inner(x))(2.0) == 54
    [built] = outer.overloads.values()
    assert isinstance(built.library, caching._LinkedOnly) == is_checked


@pytest.mark.parametrize("is_collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_by_an_error(is_collecting):
    (gc.enable if is_collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            times("no number")
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()
