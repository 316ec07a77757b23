"""A self-contained HTML page. Every text that goes in is escaped."""

import base64
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2530; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; background: white }
h1 { margin-bottom: 0; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dde3; font-size: 1.2rem }
img { max-width: 100%; display: block; margin: auto }
figure { margin: 1rem 0 } figcaption, .note { color: #566170; font-size: .9rem }
table { border-collapse: collapse }
td, th { padding: .25rem 1.5rem .25rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #eceff2; white-space: pre-wrap }
.warning { background: #fff4dc; border-left: 4px solid #e09b00; padding: .5rem .8rem }
pre { background: #f4f6f8; padding: .8rem; overflow-x: auto; font-size: .85rem }
img[hidden] { display: none }
.slider { display: flex; gap: 1rem; justify-content: center }
.slider input { width: 60% } .slider output { min-width: 9rem }
.gallery { display: flex; flex-wrap: wrap; gap: .8rem 1.2rem }
.gallery figure { margin: 0; max-width: min-content; break-inside: avoid; display: flex;
                  flex-direction: column-reverse }
.gallery div { display: flex } .gallery img { max-width: none; height: 120px }
.gallery figcaption { overflow-wrap: anywhere } table + table { margin-top: 1rem }
summary { cursor: pointer; margin-top: .5rem }
"""
_SCRIPT = """<script>{
const figure = document.currentScript.parentElement, images = [...figure.querySelectorAll("img")];
figure.querySelector("input").addEventListener("input", ({target}) => {
  images.forEach((image, k) => { image.hidden = k != target.value; });
  figure.querySelector("output").textContent = images[target.value].alt;
});
}</script>"""
NOTICE = "This is research software. It is not for clinical decisions."


def new_figure(width: float, height: float) -> Figure:
    """A matplotlib figure that needs no display, and leaves the state of pyplot alone.

    Args:
        width, height: its size in inches, at 110 pixels an inch.

    Example:
        >>> figure = figures.new_figure(6, 4)
        >>> print(figure.get_size_inches() * figure.dpi)
        [660. 440.]
    """
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def png(figure: Figure) -> bytes:
    """A matplotlib figure as the bytes of a PNG file, without its blank margins.

    Example:
        >>> figure = figures.new_figure(3, 2)
        >>> lines = figure.subplots().plot([0, 1], [1, 0])
        >>> figures.png(figure)[1:4]
        b'PNG'
    """
    canvas = FigureCanvasAgg(figure)
    file = io.BytesIO()
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    inked = pixels.view(np.uint32)[..., 0] != 2**32 - 1
    box = [np.flatnonzero(inked.any(axis=1 - axis)) for axis in (0, 1)]
    crop = tuple(slice(max(at[0] - 10, 0), at[-1] + 11) if len(at) else slice(None) for at in box)
    unsigned: Any = {"Software": None}
    if inked[[0, -1]].any() or inked[:, [0, -1]].any():  # a legend, say, runs over the edge
        figure.savefig(file, format="png", bbox_inches="tight", metadata=unsigned)
    else:
        imsave(file, np.ascontiguousarray(pixels[crop]), format="png", metadata=unsigned)
    return file.getvalue()


def _embedded(data: bytes, kind: str, alt: str) -> str:
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{escape(alt)}" src="data:image/{kind};base64,{encoded}">'


def _captioned(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"


class Page:
    """An HTML page that holds its own pictures, so that it is one file and works offline.

    The page opens with its title, and a notice that this is research software. Each method but
    `html` adds to its end. All text is escaped, so it shows as it was given.

    Args:
        title: the title of the page.

    Methods:
        heading: add the heading of a section.
        text: add a paragraph.
        note: add a paragraph in small grey type.
        warnings: add a highlighted paragraph for each warning.
        table: add a table of texts.
        figure: add a matplotlib figure.
        picture: add a PNG or GIF file.
        html: the whole page as text.

    Example:
        >>> page = figures.Page("My assay")
        >>> page.heading("Result")
        >>> page.text("p > 0.5")
        >>> page.html().splitlines()[-3:-1]
        ['<h2>Result</h2>', '<p>p &gt; 0.5</p>']
    """

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>", f"<p><strong>{NOTICE}</strong></p>"]

    def heading(self, text: str) -> None:
        """Add the heading of a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def note(self, text: str) -> None:
        """Add a paragraph in small grey type."""
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def warnings(self, texts: Iterable[str]) -> None:
        """Add a highlighted paragraph for each text, such as the `warnings` of a result."""
        self._parts.extend(f'<p class="warning">{escape(text)}</p>' for text in texts)

    def table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
        """Add a table. Each row, and the `header` if there is one, has a text for each column."""
        lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)] if header else []
        lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a matplotlib figure as it is now, with a caption below it."""
        self.drawn(png(figure), caption)

    def drawn(self, picture: bytes, caption: str) -> None:
        self._parts.append(_captioned(_embedded(picture, "png", caption), caption))

    def gallery(self, pictures: Mapping[str, Mapping[str, bytes]]) -> None:
        """By caption, some small pictures, each by its type of file."""
        figures = []
        for name, own in pictures.items():
            images = "".join(_embedded(data, kind, name) for kind, data in own.items())
            figures.append(_captioned(f"<div>{images}</div>", name))
        self._parts.append(f'<div class="gallery">{"".join(figures)}</div>')

    def slider(self, pictures: Mapping[str, bytes], caption: str) -> None:
        """PNG pictures by name, of which a slider shows one at a time, starting with the last."""
        last = len(pictures) - 1
        images = "".join(
            _embedded(data, "png", name).replace(
                "<img ", "<img hidden " if k < last else "<img ", 1
            )
            for k, (name, data) in enumerate(pictures.items())
        )
        control = (
            f'<p class="slider"><input type="range" aria-label="time" max="{last}" value="{last}" '
            f'autocomplete="off"><output>{escape(list(pictures)[-1])}</output></p>{_SCRIPT}'
        )
        self._parts.append(_captioned(images + (control if last else ""), caption))

    def picture(self, path: Path, caption: str) -> None:
        """Add a copy of the PNG or GIF file at a `pathlib.Path`, with a caption below it."""
        image = _embedded(path.read_bytes(), path.suffix[1:], caption)
        self._parts.append(_captioned(image, caption))

    def listing(self, title: str, text: str) -> None:
        self._parts.append(
            f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"
        )

    def provenance(self, summary: Mapping[str, Any]) -> None:
        """What is needed to repeat the run."""
        self.heading("Provenance")
        if case := summary["case"]:
            self.listing("The resolved case", json.dumps(case, indent=2, ensure_ascii=False))
        self.note(", ".join(f"{name} {version}" for name, version in summary["versions"].items()))

    def html(self) -> str:
        """The whole page as text, to be saved in UTF-8."""
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{self._title}</title><style>{_STYLE}</style>'
            "</head><body>\n" + "\n".join(self._parts) + "\n</body></html>\n"
        )
