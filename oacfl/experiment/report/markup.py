"""The parts of a self-contained HTML page. It holds no script and loads nothing.

Every function takes plain text, and escapes it.
"""

import base64
from collections.abc import Iterable
from html import escape

TITLE = "oacfl report: "
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2530; background: #fff;
       max-width: 1140px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
p, li { max-width: 52rem } .lead { font-size: 1.15rem } .hint { color: #55606e; margin: .4rem 0 }
.notes { background: #fff6e0; border-left: 4px solid #d98e04; padding: .6rem 1rem .6rem 2rem }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr));
          gap: 1.5rem; margin-top: 2rem }
.wide { grid-template-columns: minmax(0, 900px) }
figure { margin: 0 } img { width: 100% } figcaption { font-weight: 600 }
figcaption span { font-weight: 400; color: #55606e }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.5rem .25rem 0;
         border-bottom: 1px solid #dde2e8 }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """`parts` come from the other functions here."""
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f"<title>{TITLE}{escape(title)}</title>",
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><style>{_CSS}</style></head><body>',
            f"<h1>{TITLE}{escape(title)}</h1>",
            *filter(None, parts),
            "</body></html>\n",
        ]
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def lead(text: str) -> str:
    return f'<p class="lead">{escape(text)}</p>'


def hint(text: str) -> str:
    return f'<p class="hint">{escape(text)}</p>'


def notes(texts: Iterable[str]) -> str:
    """What the reader must not overlook; nothing if there is none."""
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return items and f'<ul class="notes">{items}</ul>'


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    if not (lines := [line("td", row) for row in rows]):
        return "<p>None.</p>"
    return "\n".join(['<div class="table"><table>', line("th", header), *lines, "</table></div>"])


def figure(title: str, subtitle: str, how_to_read: str, svg: bytes) -> str:
    title, subtitle, image = escape(title), escape(subtitle), base64.b64encode(svg).decode()
    return (
        f"<figure><figcaption>{title} <span>{subtitle}</span></figcaption>"
        f'<img alt="{title}, {subtitle}" src="data:image/svg+xml;base64,{image}">'
        f"{hint(how_to_read)}</figure>"
    )


def gallery(figures: Iterable[str], wide: bool = False) -> str:
    """Figures side by side where there is room; wide ones below one another."""
    return "\n".join([f'<div class="charts{" wide" * wide}">', *figures, "</div>"])
