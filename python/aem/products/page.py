"""Builds one self-contained HTML page. All text is escaped here, and there is no script."""

import base64
import functools
import html
import io
from collections.abc import Callable, Iterable, Sequence

from matplotlib.figure import Figure
from PIL import Image

from aem._pool import ALONE, Processes
from aem.products.pictures import rendered

MARK = '<meta name="generator" content="aem report">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em }
nav a { margin-right: 1.2em; display: inline-block }
img { max-width: 100%; height: auto; vertical-align: top }
img.half { max-width: min(100%, 545px) }
.table { max-height: 30em; overflow: auto; margin: 0.8em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: 0.15em 1.4em 0.15em 0; text-align: left; border-bottom: 1px solid #e4e4e4 }
th { position: sticky; top: 0; background: white }
pre { background: #f5f5f5; padding: 1em; overflow: auto }
summary { cursor: pointer }
"""


def _image(figure: Figure | Callable[[], Figure], description: str, half: bool) -> str:
    """With a palette, which makes it a third of the size."""
    whole = rendered(figure if isinstance(figure, Figure) else figure(), 90 if half else 110)
    image, small = whole.quantize(method=Image.Quantize.FASTOCTREE), io.BytesIO()
    image.save(small, "png", compress_level=4)
    return (
        f'<img class="{"half" * half}" alt="{html.escape(description)}" width="{image.width}" '
        f'height="{image.height}" src="data:image/png;base64,'
        f'{base64.b64encode(small.getvalue()).decode()}">'
    )


class Page:
    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._parts: list[str] = []
        self._links: list[str] = []
        self._undrawn: dict[int, Callable[[], str]] = {}  # by their places among the parts

    def heading(self, text: str) -> None:
        anchor, words = f"part{len(self._links)}", html.escape(text)
        self._links.append(f'<a href="#{anchor}">{words}</a>')
        self._parts.append(f'<h2 id="{anchor}">{words}</h2>')

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{html.escape(text)}</p>")

    def folded(self, summary: str, text: str) -> None:
        self._parts.append(
            f"<details><summary>{html.escape(summary)}</summary><pre>{html.escape(text)}</pre></details>"
        )

    def table(self, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        def row(tag: str, cells: Sequence[object]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(str(one))}</{tag}>' for one in cells)}</tr>"

        head = row("th", names) if names else ""
        body = "\n".join(row("td", cells) for cells in rows)
        self._parts.append(f'<div class="table"><table>{head}{body}</table></div>')

    def figure(
        self, figure: Figure | Callable[[], Figure], description: str, half: bool = False
    ) -> None:
        """It is drawn at the end, and may be made then too."""
        self._undrawn[len(self._parts)] = functools.partial(_image, figure, description, half)
        self._parts.append("")

    def finished(self, processes: Processes = ALONE) -> str:
        drawn = processes.run(list(self._undrawn.values()), "figures")
        for image, place in zip(drawn, self._undrawn, strict=True):
            self._parts[place] = image
        return "\n".join(
            [
                f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{MARK}',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{self._title}</title><style>{_STYLE}</style></head><body>",
                f"<h1>{self._title}</h1><nav>{' '.join(self._links)}</nav>",
                *self._parts,
                "</body></html>\n",
            ]
        )
