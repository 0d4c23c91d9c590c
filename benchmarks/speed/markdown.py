"""The results as Markdown."""

import math
from collections.abc import Iterable
from typing import Any

from .draws import FEWEST
from .likelihood import TOLERANCE
from .rows import BASELINES, EFFICIENCY, JOBS, PEERS, ROWS, WAITS, Row
from .run import Figures

_JOB_COLUMNS = {
    "size": "ESS",
    "sampling": "Sampling, s",
    "compilation": "Compilation, s",
    "process": "Whole process, s",
    "megabytes": "Peak, MB",
}


def render(results: dict[str, Any]) -> str:
    """Every row whose jobs have been tried, then the posteriors, the jobs and the machine."""
    jobs = {name: results["jobs"][name] for name in JOBS if name in results["jobs"]}
    measured = {name: job for name, job in jobs.items() if "process" in job}
    rows = [row for group in ROWS.values() for row in group if set(row.jobs) <= set(jobs)]
    waits = [row for group in WAITS.values() for row in group]
    compared = [row for row in rows if row.title in results["agreement"]]
    machines = dict.fromkeys(job["machine"] for job in measured.values())
    peers = dict.fromkeys(job["version"] for job in measured.values() if "version" in job)
    parts = [
        *(
            _table(
                ["Job", "Here", "Compared with", "Ratio", "Target", "Result"],
                ([row.title, *_comparison(row, jobs)] for row in rows if (row in waits) == wanted),
            )
            for wanted in (True, False)
        ),
        _table(
            [
                "Posterior",
                "Log likelihoods differ by",
                "Largest difference in probability",
                "In Monte Carlo errors (limit)",
                "Verdict",
            ],
            (_posterior(row, results) for row in compared),
        ),
        _table(
            ["Process", "Chains × iterations", *_JOB_COLUMNS.values(), "Remarks"],
            ([name, *_costs(job)] for name, job in measured.items()),
        ),
        "\n".join(
            f"- {outcome.title()}: {name}: {job[outcome].splitlines()[-1]}"
            for name, job in jobs.items()
            for outcome in ("skipped", "failed")
            if outcome in job
        ),
        " ".join(f"{words}." for words in (*machines, *peers)),
    ]
    return "\n\n".join(filter(None, parts))


def verdict(row: Row, results: dict[str, Any]) -> str:
    """Whether the two sides of a row have the same posterior. Capitals mean that they do not."""
    found = results["agreement"][row.title]
    ours, theirs = (results["jobs"][name] for name in row.jobs)
    if not theirs.get("gap", 0) <= TOLERANCE:
        return "DIFFERENT MODELS"
    sides = {"here": ours, "on the other side": theirs}
    if few := [f"{x['size']:.0f} {side}" for side, x in sides.items() if x["size"] < FEWEST]:
        return f"Cannot tell: an ESS of {' and '.join(few)}"
    return "Same" if found["errors"] <= found["limit"] else "DIFFERENT"


def _comparison(row: Row, jobs: dict[str, Figures]) -> list[str]:
    higher = row.unit == EFFICIENCY or row.sooner
    target = f"{'≥' if higher else '≤'} {row.target:,g} ×" if row.target else ""
    if "process" not in jobs[row.job]:
        return ["", "", "", target, "Not measured"]
    value = row.figure(jobs[row.job])
    here = f"{_number(value)} {row.unit}"
    if "process" in jobs[row.other]:
        other, note = (row.other_figure or row.figure)(jobs[row.other]), ""
    elif "skipped" in jobs[row.other] and row.other in BASELINES and not row.sooner:
        other, note = BASELINES[row.other], " (baseline, not measured here)"
    else:
        return [here, "", "", target, "Not measured"]
    against = f"{_number(other)} {row.unit}{note}"
    if higher:
        name = row.other.partition(",")[0] if row.other in PEERS else "NUTS and Slice"
        against = f"{'011ddfd' if row.other.endswith('011ddfd') else name}: {against}"
    ratio = other / value if row.sooner else value / other
    result = ""
    if row.target:
        met = ratio >= row.target if higher else ratio <= row.target
        result = "Met" if met else "**Missed**"
    if any(jobs[name].get("size", FEWEST) < FEWEST for name in row.jobs) and higher:
        result = "; ".join(filter(None, [result, f"rough, as an ESS is below {FEWEST}"]))
    return [here, against, f"{_number(ratio)} ×{' sooner' * row.sooner}", target, result]


def _posterior(row: Row, results: dict[str, Any]) -> list[str]:
    found, gap = results["agreement"][row.title], results["jobs"][row.other].get("gap")
    return [
        row.title,
        "" if gap is None else f"{gap:.0e}",
        f"{found['difference']:.3f}",
        f"{found['errors']:.1f} ({found['limit']:.1f}), at `{found['where']}`",
        verdict(row, results),
    ]


def _costs(job: Figures) -> list[str]:
    return [
        f"{job['chains']} × {job['steps']:,}" if "steps" in job else "",
        *(_number(job[key]) if key in job else "" for key in _JOB_COLUMNS),
        "; ".join(job.get("remarks", [])),
    ]


def _number(value: float) -> str:
    """With three digits, and no exponent."""
    if not (math.isfinite(value) and value):
        return f"{value:g}"
    decimals = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def _table(head: list[str], body: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (head, *body)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]]) if lines[1:] else ""
