"""Keeping compiled Numba functions on disk, so that a machine compiles each of them once.

Numba's own cache notices changes only to a function's file, fails on a damaged entry, and refuses
to start without a folder that it can write. Here an entry is named by all that its code depends on
and carries a checksum. One that cannot be read or written is simply compiled.

This is the one module that uses Numba's private interfaces. `pyproject.toml` bounds its version.
"""

import gc
import hashlib
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
import pytensor
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from . import pytensor_internals  # noqa: F401  It keeps the symbols of processes apart.
from .interrupts import write_whole

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_WITHOUT_EFFECT = {"NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"}

# `_LinkedOnly` has been checked for these versions. Others compile as usual, which is slower.
_CHECKED_NUMBA = (0, 65), (0, 68)


class _LinkedOnly(JITCodeLibrary):
    """The code of a helper, which becomes machine code only as a part of its last caller.

    Numba would optimise and assemble it on its own, and again within every caller on the way up.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a tenth of a compilation to find next to nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _HelperCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if _CHECKED_NUMBA[0] <= numba.version_info.short <= _CHECKED_NUMBA[1]:
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "helper")


_helper = partial(
    numba.njit,
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    pipeline_class=_HelperCompiler,
)

# For functions that allocate nothing, and that only compiled code calls: from Python they crash.
compiled = _helper(_nrt=False)

# The same for the helpers of an innermost loop, where a call would cost more than their work.
inlined = _helper(_nrt=False, forceinline=True)

# The same as `compiled` for functions that make arrays.
allocating = _helper()


def _read_sources() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


SOURCES = _read_sources()


def folder() -> Path:
    """The cache's folder, which lies in PyTensor's and may be deleted at any time."""
    return Path(pytensor.config.base_compiledir) / "birthdeath"


class DiskCache(NullCache):
    """The entries of one function. The `repr` of the key says what else its code depends on."""

    def __init__(self, *key: Any) -> None:
        self._key = key

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        rtsys.initialize(target_context)  # Loading needs no more of Numba than its runtime.
        file = self._file(sig)
        try:
            content = file.read_bytes()
        except OSError:
            return None
        payload = content[_CHECKSUM_BYTES:]
        if content[:_CHECKSUM_BYTES] != _checksum(file, payload):
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: CompileResult) -> None:
        # Such code holds addresses of this process, or may be a mixture of two versions.
        if cres.library.has_dynamic_globals or _read_sources() != SOURCES:
            return
        file, payload = self._file(sig), serialize.dumps(cres._reduce())
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(file, _checksum(file, payload) + payload)

    def _file(self, sig: Any) -> Path:
        versions = [module.__version__ for module in (llvmlite, numba, np, pytensor)]
        options = [x for x in sorted(os.environ) if x.startswith("NUMBA_")]
        options = [f"{x}={os.environ[x]}" for x in options if x not in _WITHOUT_EFFECT]
        processor = cpu_target.target_context.codegen().magic_tuple()
        identity = self._key, str(sig), SOURCES, sys.version, versions, options, processor
        return folder() / hashlib.sha256(repr(identity).encode()).hexdigest()


def kept_on_disk(function: Callable) -> Any:
    """Compile a function of this package when it is first called. It releases Python's lock."""
    dispatcher = numba.njit(function, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    dispatcher._cache = DiskCache(dispatcher.__module__, dispatcher.__qualname__)
    dispatcher.compile = global_compiler_lock(_without_collection()(dispatcher.compile))
    return dispatcher


@global_compiler_lock
@_without_collection()
def c_function(key: tuple | None, signature: Any, make: Callable[[], Callable]) -> tuple[int, Any]:
    """The address of a C function, and what keeps it alive. `make` is called only to compile.

    Without a key it is not kept.
    """
    cache = NullCache() if key is None else DiskCache(*key, _pytensor_settings())
    compiled = cache.load_overload(signature, cpu_target.target_context)
    if compiled is None:
        # PyTensor's own cache would save little, and one damaged entry of it stops every fit.
        cached = key is None and pytensor.config.numba__cache
        with pytensor.config.change_flags(numba__cache=cached), warnings.catch_warnings():
            # Code with a large or strided constant is right, and only left out of that cache.
            warnings.filterwarnings("ignore", ".*Cannot cache compiled", numba.NumbaWarning)
            [compiled] = numba.njit(signature, error_model="numpy")(make()).overloads.values()
        cache.save_overload(signature, compiled)
    name = compiled.fndesc.llvm_cfunc_wrapper_name
    return compiled.library.get_pointer_to_function(name), compiled


def _pytensor_settings() -> list[Any]:
    """List the settings that change what PyTensor compiles."""
    names = "floatX", "numba__fastmath", "optimizer", "optimizer_excluding", "optimizer_including"
    return [getattr(pytensor.config, name) for name in names]


def _checksum(file: Path, payload: bytes) -> bytes:
    """Hash an entry with its name, so that one cannot pass for another."""
    return hashlib.sha256(file.name.encode() + payload).digest()
