"""The parts of a self-contained HTML page. Every function escapes the text it is given."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ismcmc.storage.output import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150  # figures are shown at 100 pixels an inch. More is sharper on a dense screen, and makes the page larger
# The page may run no script and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2228; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae0; break-after: avoid }
figure { margin: 1rem 0; break-inside: avoid }
img { max-width: 100%; height: auto }
figcaption { font-size: .9rem; color: #4a545e }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #e3e7eb; white-space: nowrap }
th { border-bottom: 2px solid #aab2ba }
.text { text-align: left; white-space: normal }
.good, .warning { padding: .6rem 1rem; border-left: 5px solid }
.good { background: #e9f5ee; border-color: #1f7a4a }
.warning { background: #fdf3e1; border-color: #c76a00 }
"""


def document(title: str, body: list[str]) -> str:
    """The whole page. `title` is also its top heading, and `body` holds what the other functions here return."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',  # or a browser asks the server for one
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def heading(text: str) -> str:
    """The HTML of a section's heading."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    """The HTML of a paragraph."""
    return f"<p>{escape(text)}</p>"


def callout(text: str, kind: Literal["good", "warning"]) -> str:
    """The HTML of a paragraph in a box, green if it is "good" and amber for a "warning"."""
    return f'<p class="{kind}">{escape(text)}</p>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """The HTML of a table. The first `text_columns` are aligned left, and the rest right, as numbers."""

    def line(tag: str, row: Sequence[str]) -> str:
        starts = (f'<{tag} class="text">' if i < text_columns else f"<{tag}>" for i in range(len(row)))
        cells = (f"{start}{escape(str(cell))}</{tag}>" for start, cell in zip(starts, row, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f'<div class="table"><table>\n<thead>{line("th", header)}</thead>\n<tbody>\n{body}\n</tbody></table></div>'


def figure(fig: "Figure", caption: str) -> str:
    """The HTML of a captioned figure. It is embedded as a PNG, whose size does not grow with the number of points."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text shows such a name in full
        fig.savefig(png, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    image = f'<img alt="{escape(caption)}" width="{round(100 * fig.get_figwidth())}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def write_page(html: str, out: Path) -> Path:
    """Write the page as UTF-8, and return the path."""
    return write_file(html.encode(errors="replace"), out)
