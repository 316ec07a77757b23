"""Plots, sections and HTML pages, which need no display.

The demo scripts draw with the public names of this module, so a copy of a demo can too. Scripts
that import `cells`, `curves`, `page` or `sections` from `femdiff.results` keep working.

Example:
    >>> from pathlib import Path
    >>> figure = figures.new_figure(5, 3)
    >>> ax = femdiff.run("case.toml").profile().plot(figure.subplots())
    >>> size = Path("profile.png").write_bytes(figures.png(figure))
    >>> ax.get_ylabel()
    'mean density ρ'
"""

import lazy_loader

# __init__.pyi lists the public names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
