"""Geometry in, a tagged distributed mesh out."""

from .anatomy import brain, with_tissue
from .domain import Domain
from .errors import InputError
from .images import Image, read_image
from .reading import read_mesh
from .shapes import ball, box, disk
from .smoothing import smooth_brain

__all__ = [
    "Domain",
    "Image",
    "InputError",
    "ball",
    "box",
    "brain",
    "disk",
    "read_image",
    "read_mesh",
    "smooth_brain",
    "with_tissue",
]
