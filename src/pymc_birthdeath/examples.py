"""Trees that come with the package."""

from importlib.resources import files

from .trees import DatedTree, read_tree

EXAMPLES = {"anoles": "anoles_ages.csv"}


def example_tree(name: str = "anoles") -> DatedTree:
    """A tree to try things on.

    Parameters
    ----------
    name : {"anoles"}
        The node ages of 82 Greater Antillean anoles, with the crown scaled to age 6 (Mahler et
        al. 2010, as distributed in phytools 1.5-1).

    Examples
    --------
    >>> bd.example_tree("anoles").n_tips
    82
    """
    if name not in EXAMPLES:
        raise ValueError(
            f"Unknown example {name!r}. Choose one of {', '.join(map(repr, EXAMPLES))}."
        )
    return read_tree((files(__package__) / "data" / EXAMPLES[name]).read_text(encoding="utf-8"))
