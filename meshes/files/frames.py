"""The frame that 3D Slicer names in the header of a model."""

import re

from ..notices import notice
from .raw import Content, in_3d


def to_ras(content: Content, header: bytes) -> Content:
    """If the header says SPACE=LPS, turn the points to RAS, the frame of scans and results."""
    if re.search(rb"SPACE *= *LPS", header) and len(content.points):
        content.points = in_3d(content.points) * [-1, -1, 1] + 0.0
        content.warnings.append(notice("lps-surface"))
    return content
