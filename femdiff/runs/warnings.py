"""Warnings of input that can be used, but may not be what was meant."""

import math
from collections.abc import Iterator

import numpy as np

from meshes import Image
from meshes.parallel import Array, on_root

from ..model.frame import Frame
from ..model.laws import ContactLaw
from ..model.problem import Problem
from ..model.resolution import coarse_front
from ..model.starts.segmentation import Segmentation
from ..results.images import rasterize
from ..results.labels import unit
from ..results.scores import layer_of, lost_and_gained


def _images(problem: Problem) -> list[Image]:
    given: list[object] = [problem.model.growth, problem.model.motility, problem.initial]
    given += [getattr(each, "image", None) for each in (problem.initial, problem.output.follow_up)]
    given += [getattr(t, key, None) for t in problem.treatments for key in ("mask", "dose_map")]
    return [image for image in given if isinstance(image, Image)]


def _misplaced(image: Image, scan: Image) -> bool:
    """Whether it has the shape of `scan` but lies elsewhere, as when its affine was dropped."""
    middle = (np.array(scan.shape) - 1) / 2
    shift = np.linalg.norm(image.centers(middle) - scan.centers(middle))
    return image.shape == scan.shape and bool(shift > 2 * scan.voxel_size.max())


def _renumbered(start: object, later: Segmentation | None) -> Iterator[str]:
    """A warning if a label is the number of another segment in the follow-up than in the start."""
    if not (isinstance(start, Segmentation) and later):
        return
    first, second = (
        {k: s.name.casefold() for k, s in seen.image.notes.segments.items()}
        for seen in (start, later)
    )
    shared = {*start.core_labels} & {*later.core_labels} | {*start.oedema_labels} & {
        *later.oedema_labels
    }
    for label in (k for k in first if k in second and k in shared):
        if first[label] != second[label] and first[label] in second.values():
            yield (
                f"Label {label} is '{first[label]}' in the start, but '{second[label]}' in "
                f"{later.image.name}. Give the labels by name."
            )


def _input_warnings(problem: Problem) -> Iterator[str]:
    domain, law = problem.domain, problem.model.law
    yield from problem.warnings
    yield from problem.placement.warnings
    yield from _renumbered(problem.initial, problem.output.follow_up)
    for part in (domain, law, problem.initial, problem.output.follow_up, *problem.treatments):
        yield from getattr(part, "warnings", ())
    if isinstance(law, ContactLaw):
        if law.lattice == "hex" and domain.dimension == 3:
            yield '"hex" gives the 2D law, but the domain is 3D. Use "fcc" for that.'
        if law.in_lattice_units and domain.tissue:
            yield (
                "The law was given no diffusivity, so it counts in lattice steps, while the brain "
                "has real lengths. Set model.diffusivity and [units], or in Python pass "
                "diffusivity to the law."
            )
    for image in _images(problem):
        yield from image.warnings
        if domain.tissue and not image.notes.alignment and _misplaced(image, domain.tissue.scan):
            yield (
                f"{image.name} has the shape of the tissue maps, but its affine puts it elsewhere. "
                "If it is on their grid, save it with their affine. If it is a follow-up in "
                "another position, give that visit's own follow_up.brain."
            )
    for number, given in enumerate(problem.treatments, 1):
        if late := sum(time > problem.saved_times[-1] for time in given.times):
            yield (
                f"Treatment {number} has {late} of its times after the end, which are left out. "
                "To include them, give a later time.end."
            )


def input_warnings(problem: Problem) -> list[str]:
    return list(dict.fromkeys(_input_warnings(problem)))


def front_warnings(problem: Problem, density: Array) -> list[str]:
    duration = math.inf if problem.steady else problem.saved_times[-1]
    warning = coarse_front(problem.model, problem.domain, density, duration, unit(problem.units, 1))
    return [warning] if warning else []


def start_warnings(problem: Problem, start: Frame) -> list[str]:
    """A warning for each outline of a segmentation that the `start` fails to keep."""
    seen, domain = problem.initial, problem.domain
    if not (isinstance(seen, Segmentation) and domain.tissue and problem.has_images):
        return []
    if seen.oedema_shift or seen.core_shift:  # the outlines are not meant to be kept
        return []
    scan = domain.tissue.scan
    image = rasterize(domain, scan, start)

    def compare() -> list[str]:
        texts, layer = [], layer_of(domain, scan)
        if not seen.tumour.on_grid_of(scan, nearest=True).data[layer].any():
            where = np.round(seen.center, 1).tolist()
            return [
                f"The slice misses the tumour of {seen.image.name}, near {where}. Move "
                "domain.slice there."
            ]
        for name, (part, level) in seen.outlines().items():
            lost, gained = lost_and_gained(image >= level, scan, part, layer)
            # Coarser cells lose and gain a little all round. That is no loss of a feature.
            shrunk = (image >= level)[layer].sum() < 0.97 * part.on_grid_of(
                scan, nearest=True
            ).data[layer].sum()
            if lost > 0.1 or shrunk or gained > 0.3:
                texts.append(
                    f"The mesh cannot hold the {name} of {seen.image.name}: the start loses "
                    f"{lost:.0%} of it, and adds {gained:.0%} beside it. Use a smaller spacing, or "
                    "finer tissue maps."
                )
        return texts

    return on_root(domain.comm, compare)
