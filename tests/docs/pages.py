"""The manual's pages, parsed."""

from pathlib import Path

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

ROOT = Path(__file__).resolve().parents[2]
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]


def nodes(page, *types):
    tree = SyntaxTreeNode(MarkdownIt().enable("table").parse((ROOT / page).read_text("utf-8")))
    return [node for node in tree.walk() if node.type in types]


def blocks(page, *languages):
    return [block for block in nodes(page, "fence") if block.info in languages]
