"""The manual's pages, and their parts."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}


def blocks(page, language, section=None):
    """Return the code blocks in one language, from a whole page or from one of its sections."""
    text = PAGES[page]
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    return re.findall(rf"(?s)```{language}\n(.*?)```", text)


def tables(page, heading=None):
    """Those under a heading, or all. Each is rows of cells, and the first row names the columns."""
    text = PAGES[f"docs/{page}"]
    if heading:
        text = re.search(rf"(?ms)^#+ {re.escape(heading)}(.*?)(^#+ |\Z)", text)[1]
    found = [table.splitlines() for table in re.findall(r"(?m)(?:^\|.*\n)+", text)]
    return [
        [[cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in (names, *rows)]
        for names, _, *rows in found
    ]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)
