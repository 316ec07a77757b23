"""Write the generated pages; or with --check, fail if they are out of date."""

import sys
from pathlib import Path

from tools.manual.commands import commands_page
from tools.manual.docstrings import UndocumentedError
from tools.manual.gallery import gallery_page
from tools.manual.keys import keys_page
from tools.manual.python import python_page

from .warnings import warnings_page

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {
    "commands.md": commands_page,
    "case-reference.md": keys_page,
    "gallery.md": gallery_page,
    "python.md": python_page,
    "warnings.md": warnings_page,
}

for name, make in PAGES.items():
    try:
        text = make()
    except UndocumentedError as error:
        sys.exit(f"error: {error}")
    if "--check" not in sys.argv:
        (DOCS / name).write_text(text, "utf-8")
    elif text != (DOCS / name).read_text("utf-8"):
        sys.exit(f"error: docs/{name} is out of date. Run `make references`.")
