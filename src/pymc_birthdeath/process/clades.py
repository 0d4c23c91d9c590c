"""Clades that have a process of their own."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

from ..trees.parts import BACKBONE, check_name
from .core import Process, as_process
from .parameters import NOT_NEGATIVE, Parameter, as_parameter, describe
from .sampling import Scheme

if TYPE_CHECKING:
    from ..birth_death import BirthDeath


class CladeShift:
    """A clade that leaves the process around it, and follows its own from then on.

    Lineages that left no sample never shift, so the density is that of the tree given its shifts.

    Parameters
    ----------
    tips : iterable of str, or str
        The clade is the smallest that has these tips. One string is the label of its crown node.
        `simulate` ignores it.
    process : BirthDeath
        Its rates, its mass extinctions and its sampling probability. It may share any parameter
        with other processes.
    at : {"stem", "crown"} or scalar
        Where on the clade's stem the shift lies. An age, which may be a PyMC variable, must be
        between those of the crown and the stem. The crown node is the clade's own in every case.

    Examples
    --------
    >>> tree = bd.example_tree("cetaceans")
    >>> dolphins = bd.CladeShift(["Orcinus_orca", "Delphinus_delphis"], bd.BirthDeath(0.25))
    >>> value = bd.BirthDeath(0.08).log_density(tree, clades={"dolphins": dolphins})
    >>> bool(value.eval() > bd.BirthDeath(0.08).log_density(tree).eval())
    True
    """

    def __init__(
        self,
        tips: Iterable[str] | str | None,
        process: "BirthDeath",
        at: Literal["stem", "crown"] | Parameter = "stem",
    ) -> None:
        as_process(process)
        self.tips = tips if isinstance(tips, str | None) else tuple(map(str, tips))
        self.process, self.at = process, at
        if not isinstance(at, str):
            self.at = age = as_parameter(at, "at", NOT_NEGATIVE)
            if age.ndim:
                raise ValueError(f"at must be one age, not {describe(age)}.")
        elif at not in ("stem", "crown"):
            raise ValueError(f"at must be 'stem', 'crown' or an age between them, not {at!r}.")

    def __repr__(self) -> str:
        tips = f"{len(self.tips)} tips" if isinstance(self.tips, tuple) else repr(self.tips)
        at = repr(self.at) if isinstance(self.at, str) else describe(self.at)
        return f"CladeShift({tips}, {self.process}, at={at})"


def checked_shifts(backbone: Process, clades: Any) -> dict[str, CladeShift]:
    """Check the argument `clades`, and refuse processes that cannot have or be a clade's."""
    if not (
        isinstance(clades, Mapping) and all(isinstance(x, CladeShift) for x in clades.values())
    ):
        raise TypeError(f"clades must be a dict from names to bd.CladeShift, not {clades!r}.")
    for name in clades:
        check_name(name)
    processes = {BACKBONE: backbone} | {k: as_process(x.process) for k, x in clades.items()}
    for name, process in processes.items():
        if process.leaves_fossils:
            raise ValueError(NO_FOSSILS)
        if isinstance(process.sampling, Scheme):
            raise ValueError(
                f"The process of {name!r} has diversified or clade sampling, which is about the "
                "whole tree. With clades, give each process one probability of sampling."
            )
    return dict(clades)


NO_FOSSILS = (
    "Clades can have rates of their own only in a dated tree of living species. With fossils or "
    "unknown ages, that density has not been checked against a reference. Fit the clade's own "
    "tree, and compare its rates with those of the whole."
)
