"""`birthdeath fit`: fit a ready-made model and save it."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .._support.files import readable
from ..examples import EXAMPLES, SAMPLES, example_tree, example_trees
from ..geology.scale import resolve_names
from ..limits import check_sizes
from ..readers import read_clade_counts, read_tree
from ..readers.dating import DEFAULT_TOLERANCE
from ..readers.selection import Selection
from ..ready_made.covariates import EFFECTS, read_covariates
from ..ready_made.entries import BACKGROUNDS, MODELS
from ..trees.fossil_tree import Tree
from .common import (
    BurnIn,
    Share,
    cladogram_options,
    fossil_options,
    plain_messages,
    read_undated,
    settle_youngest_age,
    with_option_names,
)

if TYPE_CHECKING:
    from ..results import Fit

_READING = "tolerance", "drop_early_tips", "fossils", "living", "youngest_age"
_LISTED = "\n".join(f"  {name:<18}{entry.description}" for name, entry in MODELS.items())


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """The last of a repeated option counts, which is seldom meant for this one."""
        if sum(str(x).partition("=")[0] == "--covariate" for x in args) > 1:
            words = "Only the last --covariate is used. Give further ones with --add-covariate."
            click.echo(f"Warning: {words}", err=True)
        return super().parse_args(ctx, args)


@click.command(cls=_Command, epilog=f"\b\nModels:\n{_LISTED}")
@click.argument("file", required=False)
@click.option(
    "--example", type=click.Choice([*EXAMPLES, *SAMPLES]), help="Fit this in place of FILE."
)
@click.option("--model", type=click.Choice(list(MODELS)), default="constant", show_default=True)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="birthdeath-fit",
    show_default=True,
    help="The folder for the draws, the tables and report.html. Many trees resume from it.",
)
@click.option(
    "--sampling", type=Share(), help="Share of living species in the tree: 0.78, 492/630."
)
@click.option("--diversified", type=int, metavar="N", help="The oldest splits among N species.")
@click.option("--clades", metavar="TABLE", help="Species are missing from these named clades.")
@click.option(
    "--clade",
    "own_clades",
    metavar="NAME=TIP,TIP",
    multiple=True,
    help="Give the clade of these tips, or of one node's label, its own rates. Repeatable.",
)
@click.option(
    "--clade-table",
    metavar="TABLE",
    help="Do so for each family of a table of species, or each clade of BAMM's sampling file.",
)
@click.option(
    "--clade-sampling",
    metavar="NAME=P",
    multiple=True,
    help="The share of one such clade's species in the tree, in place of --sampling. Repeatable.",
)
@click.option(
    "--clades-at",
    type=click.Choice(["stem", "crown", "unknown"]),
    help="Where they shift.  [default: stem]",
)
@click.option(
    "--mass-extinction",
    "mass_extinctions",
    metavar="AGE",
    multiple=True,
    help="Add one at this age, a boundary such as K-Pg, or an 'unknown' age. May be repeated.",
)
@click.option("--shifts", type=int, help="The number of shifts of that model.  [default: 1]")
@click.option(
    "--shift",
    "shift_ages",
    metavar="AGE",
    multiple=True,
    help="In place of --shifts: one at this age, a boundary or an 'unknown' age. May be repeated.",
)
@click.option(
    "--time-unit",
    metavar="UNIT",
    help="That of the tree's ages: Ma, ka, Ga, years, or a number of millions of years. The report "
    "then shows geological time, and boundaries may be named.",
)
@click.option(
    "--prior",
    "priors",
    metavar="NAME=PRIOR",
    multiple=True,
    help="Replace a prior, as in 'extinction=Exponential(lam=10)', or fix a value. Repeatable.",
)
@click.option("--covariate", metavar="TABLE", help="Ages and values, for that model.")
@click.option(
    "--add-covariate",
    "more_covariates",
    metavar="TABLE",
    multiple=True,
    help="A further one. Each is then named after its file. May be repeated.",
)
@click.option(
    "--affects",
    type=click.Choice([*EFFECTS, "both"]),
    multiple=True,
    help="The rate that follows the covariates. Repeatable.  [default: speciation]",
)
@click.option("--extend-covariate", is_flag=True, help="Hold its end values beyond its span.")
@click.option(
    "--covariate-unit",
    metavar="UNIT",
    help="That of its ages, if its table does not say. They are converted to --time-unit.",
)
@click.option("--epochs", type=int, help="For a horseshoe or random walk.  [default: 20]")
@click.option(
    "--slab", type=float, help="Its largest step scale; inf for RevBayes's.  [default: 2]"
)
@click.option(
    "--background",
    type=click.Choice(list(BACKGROUNDS)),
    help="The rates between mass extinctions.  [default: constant]",
)
@click.option("--expected-events", type=float, help="Of each kind, in a scan.  [default: 2]")
@click.option(
    "--survival-prior",
    type=(float, float),
    metavar="A B",
    help="The beta prior on surviving a scan's mass extinctions.  [default: 5 95]",
)
@click.option("--start", type=click.Choice(["crown", "stem"]), help="[default: crown]")
@click.option("--stem-age", type=float, help="Start at a stem of this age.")
@click.option(
    "--condition",
    type=click.Choice(["survival", "tips", "none", "sampled", "living"]),
    help="[default: survival, and with fossils sampled]",
)
@fossil_options
@cladogram_options
@click.option(
    "--removal",
    type=float,
    metavar="P",
    help="With fossils, the chance that a find ends its lineage.  [default: 0]",
)
@click.option("--index", type=int, help="Fit only this one of several trees, counted from 0.")
@click.option(
    "--burn-in",
    type=BurnIn(min=0),
    help="Of several trees, skip this many, or below 1, this fraction.",
)
@click.option("--thin", type=click.IntRange(min=1), help="Then keep every N-th tree.", metavar="N")
@click.option(
    "--workers",
    type=click.IntRange(min=0),
    help="Processes to start for several trees; 0 for none.  [default: one for each core]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Fit several trees on this Dask cluster.")
@click.option(
    "--tolerance",
    type=float,
    default=DEFAULT_TOLERANCE,
    show_default=True,
    help="How early a tip may end, as a fraction of the crown age.",
)
@click.option("--drop-early-tips", is_flag=True, help="Remove tips that end earlier than that.")
@click.option("--seed", "random_seed", type=int, help="By default one is chosen and recorded.")
@click.option("--draws", type=int, help="For each chain.  [default: 2000]")
@click.option("--tune", type=int, help="Tuning steps for each chain.  [default: 1000]")
@click.option("--chains", type=int, help="[default: 4]")
@click.option(
    "--target-accept", type=float, help="Raise it if steps diverge.  [default: 0.9 or 0.95]"
)
@click.option(
    "--cores",
    type=click.IntRange(min=1),
    help="Chains, or of several trees processes, to run at once.  [default: all usable cores]",
)
@click.option("--no-compress", is_flag=True, help="Sum over every node, not a few weighted ages.")
@click.option(
    "--trace", is_flag=True, help="Also write trace.log, for Tracer, coda and RevGadgets."
)
@click.option(
    "--trace-rates",
    type=click.IntRange(min=2, max=10_000),
    metavar="N",
    help="Write it with one tree's rates at N ages too, for CRABS.",
)
@click.option("--quiet", is_flag=True, help="Show no progress.")
def fit(
    file: str | None,
    example: str | None,
    out: Path,
    sampling: float | None,
    diversified: int | None,
    clades: str | None,
    covariate: str | None,
    more_covariates: tuple[str, ...],
    extend_covariate: bool,
    covariate_unit: str | None,
    stem_age: float | None,
    index: int | None,
    no_compress: bool,
    quiet: bool,
    trace: bool,
    trace_rates: int | None,
    **options: Any,
) -> None:
    """Estimate speciation and extinction rates from the dated tree or trees in FILE.

    FILE is Newick, NEXUS, a RevBayes trace or a column of node ages; - is standard input. With
    --ranges or --root-age it is a cladogram, whose ages are integrated out.

    If it holds several trees, each is fitted and the results are pooled. The same command again
    resumes a run that was stopped.
    """
    if (file is None) == (example is None):
        raise click.UsageError("Give a tree FILE or --example, but not both.")
    if sum(scheme is not None for scheme in (sampling, diversified, clades)) > 1:
        raise click.UsageError("Give only one of --sampling, --diversified and --clades.")
    if stem_age is not None and options["start"] == "crown":
        raise click.UsageError("--stem-age has no use with --start crown.")
    covariates = [x for x in (covariate, *more_covariates) if x is not None]
    if extend_covariate and not covariates:
        raise click.UsageError("--extend-covariate has no use without --covariate.")
    if covariate_unit and not (covariates and options["time_unit"]):
        raise click.UsageError("--covariate-unit needs --covariate, and the tree's --time-unit.")
    settle_youngest_age(options)
    if options["removal"] is not None and not (options["fossils"] or options["ranges"]):
        raise click.UsageError("--removal has no use without --fossils or --ranges.")
    if options["workers"] is not None and options["scheduler"] is not None:
        raise click.UsageError("Give --workers for this machine or --scheduler, but not both.")
    if options["cores"] is not None and (options["workers"], options["scheduler"]) != (None, None):
        raise click.UsageError("--cores has no use beside --workers or --scheduler.")
    if shift_ages := options.pop("shift_ages"):
        if options["shifts"] is not None:
            raise click.UsageError(
                "Give --shifts for their number or --shift for each, but not both."
            )
        options["shifts"] = shift_ages
    options["priors"] = _by_name(options["priors"], "--prior", "'extinction=Exponential(lam=10)'")
    own = _by_name(options.pop("own_clades"), "--clade", "dolphins=TIP,TIP")
    shares = _by_name(options.pop("clade_sampling"), "--clade-sampling", "dolphins=35/37")
    if own and options["clade_table"] is not None:
        raise click.UsageError("Give --clade for each, or --clade-table, but not both.")
    if shares.keys() - own.keys() or (shares and (diversified or clades)):
        raise click.UsageError(
            "--clade-sampling is for a clade of --clade, beside --sampling alone."
        )
    spans = {name: [x.strip() for x in text.split(",")] for name, text in own.items()}
    options["clades"] = (
        options.pop("clade_table") or {k: x if x[1:] else x[0] for k, x in spans.items()} or None
    )

    check_sizes(options)  # Before a large file is read, and PyMC imported.

    with plain_messages() as notes:
        resolve_names(options["time_unit"], options)  # Likewise.
        trees = _read(file, example, index, stem_age, options)
        if isinstance(trees, Selection):
            if trace_rates:
                raise click.UsageError("--trace-rates is for one tree. For many, use --trace.")
            options["out"] = out
            start = _prepare_many(trees, stem_age, options)
        else:
            trees = _prepare_one(trees, stem_age, options)
            start = f"Fitting {trees.n_tips:,} tips."
        if covariates:
            options["covariate"] = read_covariates(
                covariates,
                extend=extend_covariate,
                time_unit=options["time_unit"],
                age_unit=covariate_unit,
            )
        options["affects"] = options["affects"] or None
        options["sampling"] = sampling if clades is None else read_clade_counts(clades)
        if shares:
            options["sampling"] = dict.fromkeys(
                ["backbone", *own], 1 if sampling is None else sampling
            )
            options["sampling"] |= {k: Share().convert(x, None, None) for k, x in shares.items()}
        if not quiet:
            click.echo(f"{start} A model is compiled the first time that it is used.", err=True)

        from .. import api
        from .._support.notices import ConvergenceWarning, FailedTreesWarning
        from ..process.sampling import DiversifiedSampling
        from ..results import Fit
        from ..storage import check_writable

        check_writable(out, many=isinstance(trees, Selection))
        if diversified is not None:
            options["sampling"] = DiversifiedSampling(diversified)
        given = {name: value for name, value in options.items() if value is not None}
        warnings.simplefilter("ignore", ConvergenceWarning)  # The verdict is printed below.
        warnings.simplefilter("ignore", FailedTreesWarning)  # And so are the failed trees.
        try:
            result = api.fit(trees, compress=not no_compress, progressbar=not quiet, **given)
        except KeyboardInterrupt:
            if isinstance(trees, Selection):
                click.echo(
                    "\nThe finished trees are saved. Repeat the command to resume.", err=True
                )
            raise

    if isinstance(result, Fit):
        name = example or (None if file == "-" else Path(str(file)).name)
        provenance = result._record.provenance  # The tree was read, and warned of, before the fit.
        notes = list(dict.fromkeys([*notes, *provenance.notes]))
        result._record.provenance = replace(provenance, source=name, notes=tuple(notes))
        _save(result, out)
    files = ["summary.csv", "rates.csv", *["events.csv"] * bool(result._record.scans)]
    if trace or trace_rates:
        files.append(result.write_trace(out / "trace.log", rates=trace_rates or 0).name)
    elif (out / "trace.log").exists():
        words = f"{click.format_filename(out / 'trace.log')} is not from this run. Add --trace."
        click.echo(f"Warning: {words}", err=True)
    if isinstance(result, Fit):
        is_undated = result._record.description.trees[0].likelihood.is_undated
        files += ["node_ages.csv", "dated_trees.nex"] * is_undated
    else:
        files += ["trees.csv", "tree_summaries.csv"]
    written = ", ".join(name for name in ("report.html", *files) if (out / name).exists())
    click.echo(f"{readable(with_option_names(str(result)))}\n")
    click.echo(
        f"Wrote {written}{' and ' * bool(written)}posterior.nc to {click.format_filename(out)}"
    )
    if isinstance(result, Fit) and result._record.is_interrupted:
        raise click.Abort


def _save(result: "Fit", out: Path) -> None:
    """Whatever goes wrong, the draws must outlast the process."""
    from ..storage import rescue

    try:
        with plain_messages():
            result.save(out)
    except BaseException as error:
        # After another error, or an interrupt, the report is not tried again.
        if (spare := rescue(result._record, whole=isinstance(error, OSError))) is None:
            click.echo(f"{readable(str(result))}\n")
            kept = "No other folder could take the draws either. Make room, and repeat the fit "
            kept += f"with --seed {result._record.run.random_seed}."
        elif (spare / "report.html").exists():
            kept = f"The fit is saved in {spare} instead."
        else:
            kept = (
                f"The draws are kept in {spare}. In Python, load_fit({str(spare)!r}).save(folder) "
            )
            kept += "writes the other files."
        if isinstance(error, OSError):
            raise click.ClickException(readable(f"{error}\n{kept}")) from error
        click.echo(readable(kept), err=True)
        raise


def _by_name(given: tuple[str, ...], option: str, example: str) -> dict[str, str]:
    """The text after each name of a repeated option."""
    texts: dict[str, str] = {}
    for item in given:
        name, _, text = (part.strip() for part in item.partition("="))
        if not (name.isidentifier() and text):
            raise click.UsageError(f"{option} must look like {example}, not {item!r}.")
        if name in texts:
            raise click.UsageError(f"{option} gives {name} twice.")
        texts[name] = text
    return texts


def _read(
    file: str | None,
    example: str | None,
    index: int | None,
    stem_age: float | None,
    options: dict[str, Any],
) -> Any:
    """Read one tree, or a selection of several. The options for that are removed."""
    source: Any = sys.stdin.buffer if file == "-" else file
    if example is not None:
        source = example_trees(example) if example in SAMPLES else example_tree(example)
    undated = read_undated(
        source, options, index, stem_age=stem_age, time_unit=options["time_unit"]
    )
    reading = {name: options.pop(name) for name in _READING}
    if undated is not None:
        options["start"] = "stem" if stem_age is not None else options["start"]
        return Selection.of(undated) if len(undated) > 1 else undated[0]
    if index is not None:
        return read_tree(source, index=index, **reading)
    trees = Selection.of(source, **reading)
    return trees if trees.many else trees.only_tree()


def _prepare_one(tree: Tree, stem_age: float | None, options: dict[str, Any]) -> Tree:
    for name in "burn_in", "thin", "workers", "scheduler":
        if options.pop(name) is not None:
            flag = f"--{name.replace('_', '-')}"
            raise click.UsageError(f"{flag} is for many trees, and this is one tree.")
    if stem_age is not None:
        tree, options["start"] = tree.with_stem_age(stem_age), "stem"
    if options["start"] == "stem" and tree.stem_age is None:
        raise ValueError("--start stem needs --stem-age: this tree has no root edge to give it.")
    return tree


def _prepare_many(trees: Selection, stem_age: float | None, options: dict[str, Any]) -> str:
    """Turn the options into arguments of `fit`, and say what is about to happen."""
    if stem_age is not None and not trees.are_cladograms:
        raise click.UsageError(
            "--stem-age is for one tree, and these are several. Choose one with --index, or use "
            "--start stem, which takes each tree's root edge."
        )
    options["client"] = options.pop("scheduler")
    chosen = trees.thinned(options["burn_in"] or 0, options["thin"] or 1)
    return f"Fitting {len(chosen.indices):,} of {len(trees.indices):,} trees."
