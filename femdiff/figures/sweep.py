"""sweep.png: the outcomes of a sweep against its first key."""

import math
from typing import Any

from matplotlib import rc_context

from ..case.building import unit_names
from ..case.schema import Case
from . import curves
from .page import new_figure, png


def sweep_figure(keys: list[str], rows: list[dict[str, Any]], case: Case) -> bytes:
    """Outcomes against the first key, with a line for each combination of the others."""
    rows = [row for row in rows if not row["error"]]
    shared = [name for name in rows[0] if all(row.get(name) is not None for row in rows)]
    kinds = "volume_", "dice_", "hausdorff95_", "flux_"
    names = ["mass", *(n for n in shared if n.startswith(kinds) and any(r[n] for r in rows))][:9]
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(f"{key} = {row[key]}" for key in keys[1:]), []).append(row)
    numeric = all(isinstance(row[keys[0]], int | float) for row in rows)
    with rc_context({"text.parse_math": False}):
        figure = new_figure(3.6 * min(len(names), 3), 3.2 * math.ceil(len(names) / 3))
        for k, name in enumerate(names, 1):
            ax = figure.add_subplot(math.ceil(len(names) / 3), min(len(names), 3), k)
            for title, line in lines.items():
                line = sorted(line, key=lambda row: row[keys[0]]) if numeric else line
                x = [row[keys[0]] if numeric else str(row[keys[0]]) for row in line]
                ax.plot(x, [row[name] for row in line], "o-", label=title if k == 1 else "")
            curves.tidy(ax, keys[0], name)
        figure.suptitle("{}, in {length} and {time}".format(case.path.stem, **unit_names(case)))
        return png(figure)
