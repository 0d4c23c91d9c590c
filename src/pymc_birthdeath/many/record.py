"""What is kept of one tree's fit, and its form as a file."""

import io
import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1

# A posterior is kept as its quantiles at 0.005, 0.015, ... 0.995.
N_QUANTILES = 100

# The most values of any one quantity that pooling holds in memory, whatever the number of trees.
POOLED_DRAWS = 20_000

_ARRAYS = (
    "summary",
    "draws",
    *(f"{x}_{part}" for x in ("parameter", "rate") for part in ("moments", "quantiles")),
)
_OF_A_SCAN = "bins", "number", "events"


@dataclass(frozen=True, eq=False)
class Record:
    """One tree's result. docs/many-trees.md lists the `arrays`, and the `header`, or `facts`."""

    header: dict[str, Any]
    arrays: dict[str, NDArray] = field(default_factory=dict)

    @classmethod
    def failure(cls, error: BaseException | str) -> "Record":
        """The record of a tree that could not be fitted."""
        explained = isinstance(error, ValueError | str)  # The package's own errors need no type.
        return cls({"error": str(error) if explained else f"{type(error).__name__}: {error}"})

    @classmethod
    def from_bytes(cls, content: bytes) -> "Record":
        """The record, or a ValueError unless it has all its arrays and their checksums match."""
        try:
            # Reading a member to its end is what verifies it, and `np.load` may stop short of that.
            with zipfile.ZipFile(io.BytesIO(content)) as file:
                parts = {name.removesuffix(".npy"): file.read(name) for name in file.namelist()}
            arrays = {name: np.load(io.BytesIO(part)) for name, part in parts.items()}
            header = json.loads(arrays.pop("facts").tobytes())
        except MemoryError:
            raise
        except Exception as error:  # Those of a damaged archive come as many types.
            raise ValueError(f"The record cannot be read: {error}") from error
        scans = [f"{name}_{part}" for name in header.get("scans", ()) for part in _OF_A_SCAN]
        if header["error"] is None and not arrays.keys() >= {*_ARRAYS, *scans}:
            raise ValueError("The record lacks some of its arrays.")
        return cls(header, arrays)

    def to_bytes(self, run: str, index: int) -> bytes:
        """A NumPy .npz file that names the run and the tree to which it belongs."""
        header = {"format": FORMAT_VERSION, "run": run, "index": index, **self.header}
        arrays: dict[str, Any] = {"facts": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        arrays |= self.arrays
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @property
    def cautions(self) -> list[str]:
        """The cautions of its verdict. Version 0.1.0 kept them only among the notes."""
        former = [x for x in self.header["notes"] if "just before the present" in x]
        return self.header.get("cautions", former)

    @property
    def status(self) -> str:
        if self.header["error"] is not None:
            return "failed"
        return "unconverged" if self.header["problems"] else "converged"
