"""`birthdeath inspect`: say what was read from a file, without loading PyMC."""

import statistics
import sys
from collections.abc import Sequence
from typing import Any

import click

from ..readers import TreeSample, read_trees
from ..readers.dating import DEFAULT_TOLERANCE
from ..readers.reading import one_tree
from ..trees.summary import key_figures
from .common import BurnIn, plain_messages, with_option_names


@click.command()
@click.argument("file")
@click.option("--index", type=int, help="Describe only this tree, counted from 0.")
@click.option(
    "--burn-in",
    type=BurnIn(min=0),
    default=0,
    help="Skip this many trees, or below 1, this fraction of them.",
)
@click.option("--thin", type=click.IntRange(min=1), default=1, help="Then keep every N-th tree.")
@click.option(
    "--tolerance",
    type=click.FloatRange(min=0),
    default=DEFAULT_TOLERANCE,
    show_default=True,
    help="How early a tip may end, as a fraction of the crown age.",
)
@click.option("--drop-early-tips", is_flag=True, help="Remove tips that end earlier than that.")
def inspect(
    file: str, index: int | None, burn_in: float, thin: int, tolerance: float, drop_early_tips: bool
) -> None:
    """Say what is read from FILE: trees, tips, ages and warnings.

    FILE is Newick, NEXUS, a RevBayes trace or a column of node ages; - is standard input.
    """
    if index is not None and (burn_in or thin > 1):
        raise click.UsageError("give --index, or --burn-in and --thin, but not both")
    source = sys.stdin.buffer if file == "-" else file
    options: dict[str, Any] = {"tolerance": tolerance, "drop_early_tips": drop_early_tips}
    with plain_messages(shown=False) as problems:
        if index is None:
            sample = read_trees(source, burn_in=burn_in, thin=thin, **options)
            shown = _describe(sample)
        else:
            sample = one_tree(source, index, **options)
            shown = {"Index": str(index), **key_figures(sample[0])}

    lines = [f"{name + ':':<12}{value}" for name, value in {"File": file, **shown}.items()]
    lines += [f"{'Note:':<12}{note}" for note in sample._notes]
    lines.append(f"{'Warnings:':<12}{len(problems) or 'none'}")
    lines += [f"- {with_option_names(text.removeprefix(f'{file}: '))}" for text in problems]
    encoding = sys.stdout.encoding or "utf-8"
    click.echo("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _describe(sample: TreeSample) -> dict[str, str]:
    count = f"{len(sample):,}"
    if sample.indices != range(len(sample)):
        count += f" of {sample.indices.stop:,}"
    if len(sample) == 1:
        return {"Trees": count, **key_figures(sample[0])}
    tips, crowns, stems = zip(
        *((tree.n_tips, tree.crown_age, tree.stem_age) for tree in sample), strict=True
    )
    known = [age for age in stems if age is not None]
    some = f", in {len(known):,} of the trees" if len(known) < len(sample) else ""
    return {
        "Trees": count,
        "Tips": _spread(tips, ",.0f"),
        "Crown age": _spread(crowns, ".7g"),
        "Stem age": _spread(known, ".7g") + some if known else "none",
        "Tip labels": key_figures(sample[0])["Tip labels"],
    }


def _spread(values: Sequence[float], style: str) -> str:
    low, middle, high = (format(pick(values), style) for pick in (min, statistics.median, max))
    return low if low == high else f"{low} to {high} (median {middle})"
