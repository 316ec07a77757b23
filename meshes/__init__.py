"""Geometry in, a tagged distributed mesh out."""

from .anatomy import brain
from .domain import Domain
from .errors import InputError
from .images import Image, read_image
from .shapes import ball, box, disk

__all__ = ["Domain", "Image", "InputError", "ball", "box", "brain", "disk", "read_image"]
