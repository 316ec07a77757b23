"""The images of a run in tissue, and its scores against a follow-up scan."""

from functools import partial
from typing import Any

import numpy as np

from meshes.parallel import Array, on_root, together

from ..model.problem import Output
from ..results.images import cavity_voxels, rasterize
from ..results.result import Result
from ..results.scores import layer_of, scores
from ..storage.nifti import write_image


def write_images(result: Result, output: Output) -> tuple[dict[str, Any], Array]:
    """Write the images, if there is a folder. Returns any follow-up scores, and the last image.

    The last time's are density.nii.gz and segmentation.nii.gz, and earlier ones end in -t<time>.
    """
    domain, folder, found = result.domain, result.folder, dict[str, Any]()
    assert domain.tissue is not None
    scan, scored = domain.tissue.scan, output.follow_up_time or result.times[-1]

    def write(time: float, density: Array) -> None:
        assert folder
        ending = ".nii.gz" if time == result.times[-1] else f"-t{time:.12g}.nii.gz"
        write_image(folder / f"density{ending}", scan, density)
        if output.thresholds and time in (scored, result.times[-1]):
            labels = np.zeros_like(density, dtype=np.uint8)
            for threshold in output.thresholds:
                labels += density >= threshold
            write_image(folder / f"segmentation{ending}", scan, labels)

    comm, times, mine = domain.comm, result.times if folder else [scored], []
    for k, time in enumerate(times):
        frame = result.frame(time)
        density = rasterize(domain, scan, frame)
        # Compressing takes longest, so ranks take a time each and then write at once.
        if folder and k % comm.size == comm.rank:
            mine.append((time, density))
        if (k + 1) % comm.size == 0 or time == times[-1]:
            with together(comm):
                if mine:
                    write(*mine.pop())
        if output.follow_up and time == scored:
            cavity = cavity_voxels(domain, scan, frame.cavity)
            score = partial(scores, density, scan, output.follow_up, layer_of(domain, scan), cavity)
            found.update(follow_up=on_root(domain.comm, score), follow_up_time=time)
    return found, density
