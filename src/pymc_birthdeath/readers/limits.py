"""How much input the readers accept."""

FILE_BYTES = 100 * 10**9
STATEMENTS = 500_000
# One tree or NEXUS command; also a whole pipe or open file, which must be held in memory.
STATEMENT_BYTES = 250 * 10**6
TIPS = 2_000_000
NODES = 2 * TIPS
MARKS = 2 * NODES
# A compressed file's true size shows only on unpacking it. Trees shrink about fivefold, so one
# that has already given this much at this ratio is refused without unpacking the rest.
EXPANSION_BYTES = 10**9
EXPANSION_RATIO = 200
TABLE_BYTES = 64 * 10**6
TABLE_ROWS = 2_000_000
TABLE_CELLS = 8_000_000
TABLE_LINE = 1_000_000


def megabytes(size: int) -> str:
    """Write a limit for a message."""
    return f"{size / 1e6:g} MB"
