"""`birthdeath compare`: Bayes factors between saved fits."""

from pathlib import Path

import click

from .common import plain_messages

_LEGEND = (
    "2 ln BF is against the first model: below -2 is positive evidence against a model, below -6\n"
    "strong, and below -10 very strong. ± is one Monte Carlo standard error. Probabilities take\n"
    "the models as equally probable beforehand. All of these depend on the priors."
)


@click.command()
@click.argument("fits", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--seed", type=click.IntRange(min=0), help="Makes the estimates repeatable.")
@click.option("--csv", is_flag=True, help="Print the table as CSV.")
def compare(fits: tuple[Path, ...], seed: int | None, csv: bool) -> None:
    """Compare saved fits of one tree, or of the same sample of trees, by their Bayes factors.

    FITS are two or more folders that `birthdeath fit` wrote, with the same start and condition.
    """
    if len(fits) < 2:
        raise click.UsageError("Give two or more saved fits.")
    folders = [path.resolve() for path in fits]
    if len({x.parent if x.name == "posterior.nc" else x for x in folders}) < len(fits):
        raise click.UsageError("The same fit is given twice.")

    with plain_messages():
        from ..analysis.evidence import comparison
        from ..api import load_fit

        loaded = {click.format_filename(path): load_fit(path) for path in fits}
        table = comparison.compare(loaded, random_seed=seed)

    if csv:
        # A spreadsheet would take a name that begins with = or the like for a formula.
        table.index = table.index.str.replace(r"^(?=[=+\-@\t\r])", "./", regex=True)
        click.echo(table.to_csv(lineterminator="\n"), nl=False)
        return
    width = max(len("Model"), *map(len, table.index))
    click.echo(f"{'Model':{width}}  {'Log evidence':>20}  {'2 ln BF':>16}  Probability")
    for name, row in table.iterrows():
        evidence = f"{row.log_evidence:.3f} ± {row.standard_error:.3f}"
        factor = f"{row.two_log_bf:.2f} ± {row.two_log_bf_error:.2f}"
        if not row.reliable:
            evidence, factor = "not reliable", "-"
        probability = f"{row.probability:.3g}" if table.reliable.all() else "-"
        click.echo(f"{name:{width}}  {evidence:>20}  {factor:>16}  {probability:>11}")
    if "best_in" in table:
        click.echo(f"\nThese are means over {table.trees.iloc[0]:,} trees, each taken as the data.")
        for name, row in table.iterrows():
            spread = f"{row.two_log_bf_lower:.2f} to {row.two_log_bf_upper:.2f}"
            click.echo(f"{name}: the best in {row.best_in:.0%}, with a 2 ln BF of {spread} in 95%.")
    click.echo(f"\n{_LEGEND}")
