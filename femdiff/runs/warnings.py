"""Warnings of input that can be used, but may not be what was meant."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from meshes import Image
from meshes.domain import named
from meshes.parallel import Array, on_root
from meshes.scans.frames import different_frames

from ..model.frame import Frame
from ..model.job import Job
from ..model.laws import ContactLaw
from ..model.problem import Problem
from ..model.resolution import coarse_front
from ..model.starts.segmentation import Segmentation
from ..notices import Notice, notice
from ..results.images import rasterize
from ..results.labels import unit
from ..results.scores import layer_of, lost_and_gained


def _images(job: Job) -> list[Image]:
    problem = job.problem
    given: list[object] = [problem.model.growth, problem.model.motility, *problem.starts]
    given += [seen.image for seen in (problem.segmentation, job.output.follow_up) if seen]
    given += [image for treatment in problem.treatments for image in treatment.images().values()]
    return [image for image in given if isinstance(image, Image)]


def _frames(job: Job) -> list[Notice]:
    """A warning for each image whose frame of reference is not that of the others."""
    images: list[Image | None] = []
    if tissue := job.problem.domain.tissue:
        moved = tissue.registration
        images += [moved.scan if moved else None, tissue.scan, tissue.tensor]
    # The structures of one file may each have a frame.
    images += [seen.lesion for seen in (job.problem.segmentation, job.output.follow_up) if seen]
    return different_frames([*filter(None, images), *_images(job)])


def _misplaced(image: Image, scan: Image) -> bool:
    """Whether it has the shape of `scan` but lies elsewhere, as when its affine was dropped."""
    middle = (np.array(scan.shape) - 1) / 2
    shift = np.linalg.norm(image.centers(middle) - scan.centers(middle))
    return image.shape == scan.shape and bool(shift > 2 * scan.voxel_size.max())


def _renumbered(start: object, later: Segmentation | None) -> Iterator[Notice]:
    """A warning if a label is the number of another segment in the follow-up than in the start."""
    if not (isinstance(start, Segmentation) and later):
        return
    first, second = (
        {k: s.name.casefold() for k, s in seen.image.notes.segments.items()}
        for seen in (start, later)
    )
    shared = {*start.core_labels} & {*later.core_labels}
    shared |= {*start.oedema_labels} & {*later.oedema_labels}
    for label in (k for k in first if k in second and k in shared):
        old, new = first[label], second[label]
        if old != new and old in second.values():
            yield notice("renumbered-labels", label=label, old=old, new=new, name=later.image.name)


def _overlaps(problem: Problem) -> Iterator[Notice]:
    """A warning for each boundary that lies within another, if a field has conditions on both."""
    model = problem.model
    tables = [{**problem.fixed, **each.fixed} for each in model.populations] or [{**problem.fixed}]
    for table in (*tables, *(each.fixed for each in model.substances)):
        nodes = {name: named(problem.domain.boundaries, name, "boundary") for name in table}
        for part, whole in itertools.permutations(table, 2):
            is_same = table[part] == table[whole] and not isinstance(table[part], Mapping)
            is_closed = table[whole] == {"flux": 0}
            if not (is_same or is_closed) and np.isin(nodes[part], nodes[whole]).all():
                yield notice("overlapping-boundaries", part=part, whole=whole)


def input_warnings(job: Job) -> Iterator[Notice]:
    problem = job.problem
    domain = problem.domain
    laws = problem.model.laws
    yield from job.provenance.warnings
    yield from job.placement.warnings
    yield from _frames(job)
    yield from _renumbered(problem.initial, job.output.follow_up)
    for part in (domain, *laws, problem.initial, job.output.follow_up, *problem.treatments):
        yield from getattr(part, "warnings", ())
    for law in (law for law in laws if isinstance(law, ContactLaw)):
        if law.lattice == "hex" and domain.dimension == 3:
            yield notice("hex-in-3d")
        if law.in_lattice_units and domain.tissue:
            yield notice("lattice-units")
    for image in _images(job):
        yield from image.warnings
        if domain.tissue and not image.notes.alignment and _misplaced(image, domain.tissue.scan):
            yield notice("displaced-image", name=image.name)
    yield from unused_warnings(problem)
    yield from _overlaps(problem)
    for number, treatment in enumerate(problem.treatments, 1):
        if late := sum(time > problem.end for time in treatment.times):
            yield notice("late-treatment", number=number, count=late)


def unused_warnings(problem: Problem) -> list[Notice]:
    names = ", ".join(problem.unused())
    return [notice("unused-parameter", names=names)] if names else []


def cut_warnings(cut: float, mass: float) -> list[Notice]:
    """A warning once sources have driven more than a trace of the mass beyond the bounds."""
    return [notice("out-of-bounds")] if cut > 1e-4 * mass else []


def front_warnings(job: Job, density: Array) -> list[Notice]:
    return coarse_front(job.problem, density, unit(job.provenance.units, 1))


def start_warnings(problem: Problem, start: Frame) -> list[Notice]:
    """A warning for each outline of a segmentation that the `start` fails to keep."""
    seen = problem.initial
    domain = problem.domain
    if not (isinstance(seen, Segmentation) and domain.tissue and problem.has_images):
        return []
    if seen.oedema_shift or seen.core_shift:  # the outlines are not meant to be kept
        return []
    scan = domain.tissue.scan
    image = rasterize(domain, scan, start)

    def compare() -> list[Notice]:
        name = seen.image.name
        layer = layer_of(domain, scan)
        if not seen.tumour.on_grid_of(scan, nearest=True).data[layer].any():
            return [notice("slice-misses", name=name, where=np.round(seen.center, 1).tolist())]
        warnings = []
        for part, (mask, level) in seen.outlines().items():
            lost, gained = lost_and_gained(image >= level, scan, mask, layer)
            # Coarser cells lose and gain a little all round. That is no loss of a feature.
            size = mask.on_grid_of(scan, nearest=True).data[layer].sum()
            shrunk = (image >= level)[layer].sum() < 0.97 * size
            if lost > 0.1 or shrunk or gained > 0.3:
                warnings.append(notice("thin-part", part=part, name=name, lost=lost, gained=gained))
        return warnings

    return on_root(domain.comm, compare)
