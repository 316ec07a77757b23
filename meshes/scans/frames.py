"""DICOM's frames of reference. Only a registration relates the coordinates of two."""

from collections.abc import Iterable

from ..image import Image
from ..notices import Notice, notice


def different_frames(images: Iterable[Image]) -> list[Notice]:
    """A warning for each image that states another frame than the first to state one."""
    stated = [image for image in images if image.frame_uid]
    others = {image.name: None for image in stated if image.frame_uid != stated[0].frame_uid}
    return [notice("frames-of-reference", first=stated[0].name, second=name) for name in others]
