"""The interface of a likelihood. docs/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ..process.conditions import Condition, Of, Start, condition_for, count_founders
from ..process.core import Process
from ..process.parameters import POSITIVE, as_parameter, check_option, present_value
from ..process.sampling import CladeSampling
from ..process.steps import Steps
from ..process.timeline import Timeline
from ..trees import TreeError
from ..trees.base import Dated
from ..trees.equal_rates import EqualRates, check_equal_rates
from .origin import origin_from

if TYPE_CHECKING:
    from ..analysis.process_draws import ProcessDraws
    from ..trees import FossilTree
    from ..trees.datings import Datings
    from .prediction import Prediction, Request

# The subclasses of `Likelihood`, by the names under which they are saved.
KINDS: dict[str, type["Likelihood"]] = {}


class UnsupportedError(ValueError):
    """A likelihood cannot do what was asked. The message gives the reason."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """A process as the tensors that a density takes, which are a PyMC variable's inputs.

    Attributes
    ----------
    timeline
        That of the living sample.
    further
        Any other tensors, in named groups. The sampler for events looks for the group "steps".
    trees
        The trees that were observed, if the graph still knows them.
    """

    timeline: Timeline
    origin_age: TensorVariable
    further: Mapping[str, Sequence[TensorVariable]] = field(default_factory=dict)
    trees: Sequence[Any] = ()

    @property
    def steps(self) -> Steps | None:
        return Steps.from_tensors(self.further["steps"]) if "steps" in self.further else None

    def adding(self, **groups: Sequence[TensorVariable] | None) -> "Inputs":
        """Copy the inputs with these further groups, except those that are None."""
        given = {name: x for name, x in groups.items() if x is not None}
        return replace(self, further={**self.further, **given})


class Density(ABC):
    """The density of some values under a process: a tree's, a node's age or a number of species."""

    # The error of integration in the log density that is negligible, whatever its size.
    tolerance: ClassVar[float] = 1e-6

    # Whether it integrates on a grid of its own, beside that of smooth rates.
    has_own_grid: ClassVar[bool] = False

    def lower(self, process: Process, origin_age: TensorVariable, cuts: Any = None) -> Inputs:
        """Turn a process into the inputs of `log_density`. `cuts` is as in `Process.timeline`."""
        return Inputs(process.timeline(origin_age, cuts), origin_age)

    def lower_again(self, inputs: Inputs, process: Process, cuts: Any = None) -> Inputs:
        """Replace the inputs that come from the process, and keep those that come from the data."""
        found = self.lower(process, inputs.origin_age, cuts)
        return replace(inputs, timeline=found.timeline).adding(**found.further)

    def recheck(self, process: Process, inputs: Inputs, values: TensorVariable) -> None:
        """Check a process again once `pm.set_data` or `pm.do` has changed its numbers."""
        process.check_against(None, inputs.origin_age)

    @abstractmethod
    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        """Build the log density by its definition, against which `log_density` is checked."""

    def log_density(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        """Build the log density as it is sampled, which may be a compiled loop."""
        return self.expression(inputs, values)

    def refined(self, process: Process) -> Process:
        """Vary the process for `on_finer_grid`, if it has timelines beside that of the `Inputs`."""
        return process

    def on_finer_grid(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        """Build `expression` with any grid of its own made finer."""
        return self.expression(inputs, values)

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        """List what else must agree for a Bayes factor. `value` evaluates a tensor."""
        return {}


class Words(NamedTuple):
    """What a report says of a kind of data.

    Attributes
    ----------
    diversity_rests_on, congruent_histories
        Parts of the caution under the curve of past diversity.
    citations
        Keys of `report.citations.WORKS`.
    origin_is
        What stands before the origin's age.
    """

    diversity_rests_on: str = "the model of extinction"
    congruent_histories: str = "where the data leave any"
    citations: tuple[str, ...] = ()
    origin_is: str = "at age"


@dataclass(frozen=True)
class Likelihood(Density):
    """All that depends on the kind of a tree, with the options of `BirthDeath.log_density`.

    A subclass names its `kind` and its `tree_type`, and defines the abstract methods. Any field
    that it adds must be hashable, and fit for JSON. What it does not define is refused.
    """

    start: Start
    condition: Condition
    of: Of
    compress: bool = False

    kind: ClassVar[str]
    tree_type: ClassVar[type]
    words: ClassVar[Words] = Words()

    # Whether the data depend on the process only through F, so that congruent histories fit alike.
    has_congruent_histories: ClassVar[bool] = False

    # Whether its ages are integrated out, so that an analysis must draw them.
    is_undated: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        count_founders(self.start)
        object.__setattr__(self, "condition", self.checked_condition(self.condition))
        check_option(self.of, "of", get_args(Of))

    @property
    def founders(self) -> int:
        return count_founders(self.start)

    @property
    def plain(self) -> dict[str, Any]:
        """The saved form, from which `kinds.likelihood_from` builds this again."""
        return {"kind": self.kind, **asdict(self)}

    # The data.

    @classmethod
    def for_tree(cls, tree: Any, **options: Any) -> Self:
        return cls(**options)

    @staticmethod
    def checked_condition(condition: Condition) -> Condition:
        """Refuse a condition that does not apply, and resolve the default one."""
        return condition_for(condition, with_fossils=False)

    @staticmethod
    @abstractmethod
    def values(tree: Any) -> NDArray:
        """The vector that PyMC observes of a tree."""

    @staticmethod
    @abstractmethod
    def to_arrays(tree: Any) -> dict[str, NDArray]:
        """The whole tree as arrays of numbers, for a saved fit."""

    @staticmethod
    @abstractmethod
    def from_arrays(arrays: Mapping[str, NDArray]) -> Any:
        """The reverse of `to_arrays`."""

    @classmethod
    def identity(cls, tree: Any) -> bytes:
        """What must be the same for a run on many trees to resume with a tree."""
        return cls.values(tree).astype("<f8").tobytes()

    def tree_from(self, values: NDArray, stem_age: float | None = None) -> Any:
        """Make a tree from its `values` alone, for when those are not the given tree's."""
        raise UnsupportedError(f"The values of a {self.tree_type.__name__} cannot be replaced.")

    def observed_tree(self, trees: Sequence[Any], values: NDArray | None) -> Any:
        """The one of the given trees that has these values, or else a tree made from them."""
        if values is None or values.ndim > 1:
            raise ValueError(f"This must be observed as one {self.tree_type.__name__}.")
        same = (tree for tree in trees if np.array_equal(self.values(tree), values))
        return next(same, None) or self.tree_from(values)

    def samples(self, n_tips: int) -> str:
        """Describe a tree's samples in a few words."""
        return f"{n_tips:,} tips"

    # The density.

    def check(self, process: Process, tree: Any, origin_age: TensorVariable, fit: bool) -> None:
        """Refuse a process that cannot go with the tree, and warn of doubts.

        A tree that is merely impossible is an error only if the process is to be `fit` to it.
        """
        process.check_against(None, origin_age)

    def recheck(self, process: Process, inputs: Inputs, values: TensorVariable) -> None:
        tree = self.observed_tree(inputs.trees, present_value(values))
        self.check(process, tree, inputs.origin_age, True)

    def observe(
        self, process: Process, tree: Any, origin_age: Any, batch: bool
    ) -> tuple[Inputs, Any]:
        """Check the arguments of `ReconstructedTree`, and give its inputs and observed values."""
        origin = as_parameter(origin_from([tree], self.start, origin_age), "origin_age", POSITIVE)
        self.check(process, tree, origin, True)
        inputs = replace(self.lower(process, origin), trees=(tree,))
        if inputs.timeline.batch_ndim or origin.ndim:
            raise ValueError(
                f"A parameter is an array, and a {type(tree).__name__} takes one process, not a "
                "batch. For a rate that changes with age, use bd.Piecewise(values, shift_ages). "
                "For one of several clades, index the array."
            )
        return inputs, self.values(tree)

    def draw(self, rng: Any, size: TensorVariable, inputs: Inputs) -> tuple[Any, TensorVariable]:
        """Build the next generator and random values, or typical ones if `rng` is None.

        PyMC asks for it only of a likelihood whose inputs have "n_tips".
        """
        raise NotImplementedError

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        return {name: x for name, x in self.plain.items() if name != "compress"}

    # Ready-made models.

    @staticmethod
    def prior_scales(tree: Any, origin_age: float, sampling: Any) -> tuple[float, float | None]:
        """The number of species, and a typical rate of fossilization if the model needs one."""
        raise UnsupportedError(f"No ready-made model takes a {type(tree).__name__}. Use bd.sample.")

    @staticmethod
    def branching_ages(tree: Any) -> NDArray:
        """The ascending ages by which a random field is scaled. Typical ones will do."""
        return tree.ages

    @property
    def structure(self) -> tuple:
        """What two trees must share for `from_tables` to serve both."""
        return (self.kind,)

    def tables(self, process: Process, tree: Any, ends: NDArray | None) -> dict[str, NDArray]:
        """The tree as vectors for `from_tables`, given the `ends` of the epochs if they are fixed.

        Without any, each tree's model is compiled by itself. With the entry "values", `expression`
        must take those as data too.
        """
        return {}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        """Build `log_density` for whatever tree the `tables` hold."""
        raise NotImplementedError

    # The analysis of a fit.

    def split(self, process: Process, tree: Any, origin_age: TensorVariable) -> dict[str, tuple]:
        """For a tree in parts, each one's process, likelihood, origin age and values, by name."""
        return {}

    def term_labels(self, n_tips: int, uniform: bool) -> list[str]:
        """Name the independent terms of the density, if it has any, under `uniform` sampling."""
        return []

    def terms(self, drawn: "ProcessDraws") -> NDArray:
        """Compute those terms by draw."""
        raise NotImplementedError

    def independent_nodes(self, drawn: "ProcessDraws") -> NDArray:
        """The ages of the nodes that can each be left out, given the number of tips."""
        raise UnsupportedError(
            f"A node cannot be left out of a {self.tree_type.__name__}: its ages are not "
            "independent. Compare models with bd.compare."
        )

    def predict(self, drawn: "ProcessDraws", request: "Request") -> "Prediction":
        """Compare the observed tree with trees that the draws predict."""
        raise UnsupportedError(f"There is no predictive check for a {self.tree_type.__name__}.")

    def n_to_predict(self, n_tips: int, most: int) -> int:
        """How many trees a report can predict in a few seconds."""
        return most

    def datings(self, drawn: "ProcessDraws", rng: np.random.Generator) -> "Datings":
        """Draw all of the tree's ages under each draw of the process, if it `is_undated`."""
        raise UnsupportedError(
            f"Only a Cladogram has ages to draw, and this is a {self.tree_type.__name__}."
        )

    def lineages(self, drawn: "ProcessDraws") -> Sequence["FossilTree"]:
        """The dated lineages from which unseen species are counted: for all draws, or for each."""
        raise UnsupportedError(f"Past diversity needs the ages that a {self.kind} tree lacks.")

    def node_ages(self, tree: Any) -> NDArray | None:
        """The ages by which an event counts as recent. None if the clade is extinct."""
        return np.zeros(0)

    def cautions(self, drawn: Callable[[], "ProcessDraws"]) -> list[str]:
        """Say what in the data should make one doubt a finding. The draws are made on demand."""
        return []

    def equal_rates(self, drawn: "ProcessDraws") -> EqualRates:
        """Check the tree's shape, or raise a TreeError that says why that cannot be done."""
        if isinstance(drawn.process.sampling, CladeSampling):
            raise TreeError("its species are missing by clade, which gives it an uneven shape")
        if not isinstance(tree := drawn.tree(), Dated) or tree.tip_labels is None:
            raise TreeError("it has only ages, and no topology")
        return check_equal_rates(tree)

    def what_fossils_tell(self, drawn: "ProcessDraws") -> str:
        """Say how far fossils tell histories apart, or nothing if they play no part."""
        return ""
