"""Text and Markdown as man(7) source."""

from collections.abc import Iterator

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

_PARSER = MarkdownIt().enable("table")
# Left alone, these may be typeset as look-alikes that a shell does not take.
_ESCAPES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha"}


def escaped(text: str) -> str:
    text = "".join(_ESCAPES.get(char, char) if char.isascii() else rf"\[u{ord(char):04X}]" for char in text)
    return "\\&" * text.startswith(".") + text


def bold(text: str) -> str:
    return rf"\fB{escaped(text)}\fR"


def italic(text: str) -> str:
    return rf"\fI{escaped(text)}\fR"


def example(text: str) -> list[str]:
    return [".PP", ".EX", *map(escaped, text.strip("\n").splitlines()), ".EE"]


def blocks_of(markdown: str) -> list[SyntaxTreeNode]:
    return SyntaxTreeNode(_PARSER.parse(markdown)).children


def inline(markdown: str) -> str:
    return _inline(SyntaxTreeNode(_PARSER.parseInline(markdown)))


def lines_of(blocks: list[SyntaxTreeNode]) -> Iterator[str]:
    for block in blocks:
        match block.type:
            case "heading":
                text = block.children[0].content
                yield f".SH {escaped(text.replace('`', '').upper())}" if block.tag == "h2" else f".SS {_inline(block)}"
            case "paragraph":
                yield from (".PP", _inline(block))
            case "fence":
                yield from (".RS 4", *example(block.content), ".RE")
            case "bullet_list":
                for item in block.children:
                    yield from (r".IP \(bu 2", _inline(item))
            case "table":
                yield from _table(block)
            case _:
                raise ValueError(f"a man page cannot show a Markdown {block.type}")


def _table(table: SyntaxTreeNode) -> Iterator[str]:
    """A terminal is too narrow for columns, so the first cell becomes a tag above the others."""
    titles, *rows = ([_inline(cell) for cell in row.children] for part in table.children for row in part.children)
    for tag, *details, meaning in rows:
        yield from (".TP", tag, meaning)
        for title, cell in zip(titles[1:-1], details, strict=True):
            if cell:
                yield from (".br", f"{title}: {cell}")


def _inline(node: SyntaxTreeNode) -> str:
    match node.type:
        case "text" | "html_inline":
            return escaped(node.content)
        case "code_inline":
            return bold(node.content)
        case "softbreak":
            return " "
    return "".join(map(_inline, node.children))
