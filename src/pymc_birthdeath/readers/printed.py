"""Find the trees in what a program printed: the log of r8s, or strings in R or Python."""

import re
from collections.abc import Iterator

from ..trees.errors import TextError
from .sources import Stream
from .splitting import Piece, lines

_R8S_HEADING = re.compile(rb"(?i)\[\s*TREE DESCRIPTION of tree[^\]\r\n]{0,999}\]")
_R8S_TREE = re.compile(rb"(?i)\s*tree\s[^=]{0,999}=\s*([^;]*)")
_TREE_FILE = re.compile(
    rb"(?i)(?:\xef\xbb\xbf|\s|\[[^\[\]]*+\]){0,999}+(?:\(|#\s?nexus|begin\s|tree\s+[^\s=<])"
)
# A string after R's index, as in [1] "(...);", after an assignment, or in Python's quotes.
_FIRST_STRING = re.compile(
    rb"""(?:\A(?:\xef\xbb\xbf)?|[\r\n]) *+"""
    rb"""(?:(?:\[\d+\]|[\w.]++ *+(?:<-|=)) *+(?:c\()?["']|c\("|')\("""
)
_STRING = re.compile(rb"""(["'])(\([^;]*+)(;(?:\\n)?\1)?""")
_LENGTH = re.compile(rb":\s*[-+.\d]")


def is_r8s_log(head: bytes) -> bool:
    """Whether a text has the heading that r8s gives a tree, and is more than that tree."""
    return not _TREE_FILE.match(head) and _R8S_HEADING.search(head) is not None


def r8s_trees(stream: Stream) -> Iterator[Piece]:
    """Yield the tree under each heading. Those of rates and substitutions have other headings."""
    expected = False
    for offset, line, _ in lines(stream):
        if heading := _R8S_HEADING.search(line):
            expected, offset, line = True, offset + heading.end(), line[heading.end() :]
        if expected and line.strip():
            if not (tree := _R8S_TREE.match(line)):
                raise TextError(
                    "this log of r8s has no tree under its heading TREE DESCRIPTION. Copy the "
                    "dated tree into a file of its own.",
                    offset,
                )
            yield Piece(offset + tree.start(1), tree[1])
            expected = False


def is_quoted(head: bytes) -> bool:
    """Whether the first tree in a text is a string that was printed or assigned."""
    if _TREE_FILE.match(head) or not (first := _FIRST_STRING.search(head)):
        return False
    before = [x for x in head[: first.start()].splitlines() if not x.startswith(b">")]
    return not any(b"(" in line for line in before) and b":" in head[first.end() :]


def quoted_trees(stream: Stream) -> Iterator[Piece]:
    """Yield each string that holds a tree, apart from those typed at the prompt."""
    for offset, line, _ in lines(stream):
        if line.startswith((b">", b"#")):
            continue
        strings = list(_STRING.finditer(line))
        if not all(string[3] for string in strings) or (not strings and _LENGTH.search(line)):
            raise TextError(
                "this line does not hold a whole tree in quotes, so it is cut off or wrapped. In "
                "R, save the trees with ape::write.tree(trees, file).",
                offset,
            )
        yield from (Piece(offset + string.start(2), string[2]) for string in strings)
