"""docs/gallery.md, from the demos. As a script, it draws the pictures of the named demos anew."""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

import femdiff
from femdiff.commands.demo import DEMOS, list_demos

FIGURES = Path(__file__).parents[2] / "docs/figures"
_FILES = {"cells": "slice.gif", "paper": "profiles.png", "spheroid": "dish.png"}  # or NAME.png
# Which picture of its report stands for a demo, if not the first.
_PLACES = {"necrosis": 5, "patient": 6, "treated": 10, "cohort": 1, "spheroid": 2}
_HEAD = """<!-- `make references` writes this page from demos/. Edit that instead. -->

# Gallery

Each demo leaves its case or its script beside its results, as a start for your own.
"""


def _picture(name: str) -> str:
    return _FILES.get(name, f"{name}.png")


def _entry(name: str, title: str) -> str:
    source = f"It is [a script](../demos/{name}.py)."
    if (case := DEMOS / f"{name}.toml").exists():
        body = case.read_text("utf-8").partition("\n")[2].strip()
        source = f"This is its case.\n\n```toml\n{body}\n```"
    picture = f"![The result of the demo {name}](figures/{_picture(name)})"
    return f"## {name}\n\n{title}\n\n{picture}\n\nRun it with `femdiff demo {name}`. {source}\n"


def gallery_page() -> str:
    demos = sorted(list_demos().items(), key=lambda demo: demo[0] != "glioma")
    return "\n".join([_HEAD, *(_entry(*demo) for demo in demos)])


def save_picture(name: str, folder: Path) -> None:
    """From the report in the folder of the demo's results. Of an animation, it is the end."""
    report = min(folder.rglob("report.html"), key=lambda path: len(path.parts))
    pictures = re.findall(r'image/(?:png|gif);base64,([^"]+)"', report.read_text("utf-8"))
    picture = Image.open(io.BytesIO(base64.b64decode(pictures[_PLACES.get(name, 0)])))
    picture.seek(getattr(picture, "n_frames", 1) - 1)
    picture.convert("RGB").save(FIGURES / _picture(name), optimize=True)


if __name__ == "__main__":
    for demo in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as results:
            femdiff.demo(demo, results)
            save_picture(demo, Path(results))
