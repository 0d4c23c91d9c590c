"""`birthdeath inspect`: say what was read from a file, without loading PyMC."""

import statistics
import sys
from collections.abc import Sequence
from typing import Any

import click

from ..readers import TreeSample, read_trees
from ..readers.dating import DEFAULT_TOLERANCE
from ..readers.findings import Cause
from ..readers.reading import checked_options, one_tree
from ..trees import Cladogram
from ..trees.errors import plural
from ..trees.fossil_tree import from_crown
from ..trees.summary import counts_of, figures_of, listed
from .common import (
    BurnIn,
    cladogram_options,
    fossil_options,
    plain_messages,
    read_undated,
    settle_youngest_age,
    with_option_names,
)

_DOUBTS = {
    Cause.DOUBTFUL_LIVING: "Doubtful, as living",
    Cause.DOUBTFUL_FOSSILS: "Doubtful, as fossils",
}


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
@fossil_options
@cladogram_options
@click.option("--stem-age", type=float, help="That of a cladogram.")
@click.option("--time-unit", metavar="UNIT", help="That of a cladogram whose ranges are names.")
def inspect(file: str, index: int | None, burn_in: float, thin: int, **options: Any) -> None:
    """Say what is read from FILE: trees, tips, ages and warnings.

    FILE is Newick, NEXUS, a RevBayes trace or a column of node ages; - is standard input.
    """
    if index is not None and (burn_in or thin > 1):
        raise click.UsageError("give --index, or --burn-in and --thin, but not both")
    settle_youngest_age(options)
    source = sys.stdin.buffer if file == "-" else file
    with plain_messages(shown=False) as problems:
        others = {name: options.pop(name) for name in ("stem_age", "time_unit")}
        thinning = {"burn_in": burn_in, "thin": thin} if index is None else {}
        sample: Any = None
        if cladograms := read_undated(source, options, index, **others, **thinning):
            shown = _describe_undated(cladograms)
        elif any(others.values()):
            raise click.UsageError("--stem-age and --time-unit are for a cladogram, with --ranges.")
        elif index is None:
            sample = read_trees(source, burn_in=burn_in, thin=thin, **options)
            shown = _describe(sample)
        else:
            sample = one_tree(source, index, checked_options(**options))
            shown = {"Index": str(index), **figures_of(sample[0])}

    rows = [("File", file), *shown.items()]
    for cause, name in _DOUBTS.items():
        if sample and (tips := sample._tips.get(cause)):
            rows.append((name, listed(sorted(tips), most=200)))
    rows += [("Note", note) for note in (sample._notes if sample else ())]
    if sample and options["fossils"] and (number := sum(bool(from_crown(x)[1]) for x in sample)):
        words = f"{plural(number, 'tree has', 'trees have')} a sampled ancestor above the crown. "
        rows.append(("Note", f"{words}A fit from the crown leaves such fossils out."))
    rows.append(("Warnings", str(len(problems) or "none")))
    width = max(len(name) for name, _ in rows) + 2
    lines = [f"{name + ':':<{width}}{value}" for name, value in rows]
    lines += [f"- {with_option_names(text.removeprefix(f'{file}: '))}" for text in problems]
    encoding = sys.stdout.encoding or "utf-8"
    click.echo("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _describe(sample: TreeSample) -> dict[str, str]:
    count = f"{len(sample):,}"
    if sample.indices != range(len(sample)):
        count += f" of {sample.indices.stop:,}"
    if len(sample) == 1:
        return {"Trees": count, **figures_of(sample[0])}
    counts, crowns, stems = zip(
        *((counts_of(x), x.crown_age if x.ages.size else None, x.stem_age) for x in sample),
        strict=True,
    )
    return {
        "Trees": count,
        **{name: _spread([each[name] for each in counts], ",.0f") for name in counts[0]},
        "Crown age": _ages(crowns),
        "Stem age": _ages(stems),
        "Tip labels": listed(sample[0].tip_labels),
    }


def _describe_undated(trees: list[Cladogram]) -> dict[str, str]:
    shown = {"Cladograms": f"{len(trees):,}" + ", of which the first has" * (len(trees) > 1)}
    labels = {"Living": listed(trees[0].living_labels), "Tip labels": listed(trees[0].tip_labels)}
    return shown | trees[0]._figures | {name: x for name, x in labels.items() if x}


def _ages(ages: Sequence[float | None]) -> str:
    known = [age for age in ages if age is not None]
    some = f", in {len(known):,} of the trees" if len(known) < len(ages) else ""
    return _spread(known, ".7g") + some if known else "none"


def _spread(values: Sequence[float], style: str) -> str:
    low, middle, high = (format(pick(values), style) for pick in (min, statistics.median, max))
    return low if low == high else f"{low} to {high} (median {middle})"
