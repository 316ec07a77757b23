"""An array with its RAS affine, saved in each image format. Each writer returns what to open."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom import uid

from meshes.parallel.libraries import load_h5py

LPS = np.diag([-1, -1, 1, 1])


def by_nibabel(kind, ending):
    def save(name, data, affine):
        nibabel.save(kind(data, affine), f"{name}{ending}")
        return f"{name}{ending}"

    return save


def itk_image(data, affine):
    image = sitk.GetImageFromArray(np.moveaxis(data, (0, 2), (2, 0)), isVector=data.ndim > 3)
    steps, sizes = (LPS @ affine)[:3], np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(sizes.tolist())
    image.SetDirection((steps[:, :3] / sizes).ravel().tolist())
    image.SetOrigin(steps[:, 3].tolist())
    return image


def by_itk(ending, compressed=False):
    def save(name, data, affine):
        sitk.WriteImage(itk_image(data, affine), f"{name}{ending}", compressed)
        return f"{name}{ending}"

    return save


def nrrd(name, data, affine, space="right-anterior-superior", kind="list", more=""):
    """As 3D Slicer and Teem write it, with any components first."""

    def vector(v):
        return f"({','.join(map(repr, v.tolist()))})"

    signs = [[-1 if word in ("left", "posterior") else 1] for word in space.split("-")]
    *steps, origin = (affine[:3] * signs).T
    extra, data = data.ndim > 3, np.moveaxis(data, 3, 0) if data.ndim > 3 else data
    header = (
        f"NRRD0005\ntype: float\ndimension: {data.ndim}\nspace: {space}\n"
        f"sizes: {' '.join(map(str, data.shape))}\nendian: little\nencoding: raw\n"
        f"kinds: {f'{kind} ' * extra}domain domain domain\nspace origin: {vector(origin)}\n"
        f"space directions: {'none ' * extra}{' '.join(map(vector, steps))}\n{more}\n"
    )
    Path(f"{name}.nrrd").write_bytes(header.encode() + data.astype("<f4").tobytes("F"))
    return f"{name}.nrrd"


def minc_axes(affine):
    """The name and the attributes of each axis. The origin is a start along each."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    nearest = nibabel.io_orientation(affine)
    cosines = affine[:3, :3] / sizes * nearest[:, 1]
    starts = np.linalg.solve(cosines, affine[:3, 3])
    return {
        f"{'xyz'[int(axis)]}space": {
            "step": sign * size,
            "start": start,
            "direction_cosines": cosine,
            "spacing": b"regular__",
        }
        for (axis, sign), size, start, cosine in zip(nearest, sizes, starts, cosines.T, strict=True)
    }


def minc1(name, data, affine):
    from scipy.io import netcdf_file

    with netcdf_file(f"{name}.mnc", "w") as file:
        for (axis, about), length in zip(minc_axes(affine).items(), data.shape, strict=True):
            file.createDimension(axis, length)
            variable = file.createVariable(axis, "d", ())
            for key, value in about.items():
                setattr(variable, key, value)
        file.createVariable("image", "f", tuple(minc_axes(affine)))[:] = data
        for end in ("min", "max"):
            file.createVariable(f"image-{end}", "d", ()).data[...] = getattr(data, end)()
    return f"{name}.mnc"


def minc2(name, data, affine):
    with load_h5py().File(f"{name}.mnc", "w") as file:
        for (axis, about), length in zip(minc_axes(affine).items(), data.shape, strict=True):
            about |= {"length": length, "spacing": np.bytes_(about["spacing"])}
            file.create_dataset(f"minc-2.0/dimensions/{axis}", data=0).attrs.update(about)
        image = file.create_dataset("minc-2.0/image/0/image", data=data, compression="gzip")
        image.attrs["dimorder"] = np.bytes_(",".join(minc_axes(affine)))
        for end in ("min", "max"):
            file[f"minc-2.0/image/0/image-{end}"] = float(getattr(data, end)())
    return f"{name}.mnc"


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def save_dicom(path, kind, series, pixels=None, compress=False, **attributes):
    names = {"SOPInstanceUID": str(path), "SeriesInstanceUID": series}
    dataset = item(
        SOPClassUID=kind, **{k: uid.generate_uid(entropy_srcs=[v]) for k, v in names.items()}
    )
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    if pixels is not None:
        dataset.set_pixel_data(
            pixels.T.round().astype("u2"), "MONOCHROME2", 16, generate_instance_uid=False
        )
    dataset.update(attributes)
    if compress:
        dataset.compress(uid.RLELossless, generate_instance_uid=False)
    dataset.save_as(path, enforce_file_format=True)
    return str(path)


def decimals(values):
    return [f"{value:.9g}" for value in np.ravel(values)]


def plane(affine, k):
    steps, sizes = (LPS @ affine)[:3], np.linalg.norm(affine[:3, :2], axis=0)
    return {
        "ImagePositionPatient": decimals(steps @ [0, 0, k, 1]),
        "ImageOrientationPatient": decimals((steps[:, :2] / sizes).T),
        "PixelSpacing": decimals(sizes[::-1]),
    }


def series(name, data, affine, compress=False):
    """Files with no endings, in no order, each with a scale of its own."""
    Path(name).mkdir(exist_ok=True)
    for number, k in enumerate(np.random.default_rng(0).permutation(data.shape[2])):
        scale = {"RescaleSlope": 0.5 ** (8 + k % 2), "RescaleIntercept": -1}
        pixels = (data[:, :, k] + 1) / scale["RescaleSlope"]
        about = {"Modality": "CT", "InstanceNumber": number, **scale, **plane(affine, k)}
        save_dicom(Path(name, f"IM{number}"), uid.CTImageStorage, name, pixels, compress, **about)
    return name


def enhanced(name, data, affine):
    first = plane(affine, 0)
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=first["ImageOrientationPatient"])],
        PixelMeasuresSequence=[item(PixelSpacing=first["PixelSpacing"])],
        PixelValueTransformationSequence=[item(RescaleSlope=1 / 256, RescaleIntercept=0)],
    )
    places = (plane(affine, k)["ImagePositionPatient"] for k in range(data.shape[2]))
    frames = [item(PlanePositionSequence=[item(ImagePositionPatient=p)]) for p in places]
    about = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    return save_dicom(
        f"{name}.dcm", uid.EnhancedMRImageStorage, name, 256 * data, Modality="MR", **about
    )


def rt_dose(name, data, affine, planes=None, **changes):
    planes = np.arange(data.shape[2]) if planes is None else np.array(planes)
    step = np.linalg.det(affine[:3, :3]) / np.prod(np.linalg.norm(affine[:3, :2], axis=0))
    about = {
        "Modality": "RTDOSE",
        "DoseUnits": "GY",
        "DoseSummationType": "PLAN",
        **plane(affine, 0),
    }
    about |= {
        "DoseGridScaling": 1 / 256,
        "GridFrameOffsetVector": decimals(step * planes),
        **changes,
    }
    return save_dicom(f"{name}.dcm", uid.RTDoseStorage, name, 256 * data[:, :, planes], **about)


def structure_set(name, structures):
    """`structures` has contours in RAS for each name."""

    def contour(points):
        data = decimals(points * [-1, -1, 1])
        return item(
            ContourGeometricType="CLOSED_PLANAR",
            NumberOfContourPoints=len(points),
            ContourData=data,
        )

    numbered = list(enumerate(structures.items(), 1))
    about = {
        "StructureSetROISequence": [item(ROINumber=k, ROIName=title) for k, (title, _) in numbered],
        "ROIContourSequence": [
            item(ReferencedROINumber=k, ContourSequence=[*map(contour, contours)])
            for k, (_, contours) in numbered
        ],
    }
    return save_dicom(f"{name}.dcm", uid.RTStructureSetStorage, name, Modality="RTSTRUCT", **about)


def traced(flags, affine):
    """A rectangle around each run of voxels."""
    edges = np.argwhere(np.diff(np.pad(flags, ((1, 1), (0, 0), (0, 0))), axis=0).T)
    for (k, j, a), (_, _, b) in edges.reshape(-1, 2, 3):
        corners = [[a, j, k + 0.5], [b, j, k + 0.5], [b, j + 1, k + 0.5], [a, j + 1, k + 0.5]]
        yield nibabel.affines.apply_affine(affine, np.array(corners) - 0.5)


def rt_structures(name, data, affine):
    """Label 1 is drawn around label 2, as a plan's volumes are."""
    return structure_set(name, {"CTV": traced(data >= 1, affine), "GTV": traced(data == 2, affine)})


FORMATS = {
    "nifti": by_nibabel(nibabel.Nifti1Image, ".nii.gz"),
    "nifti2": by_nibabel(nibabel.Nifti2Image, ".nii"),
    "pair": by_nibabel(nibabel.Nifti1Pair, ".hdr"),
    "analyze": by_nibabel(nibabel.Spm2AnalyzeImage, ".img"),
    "mgz": by_nibabel(nibabel.MGHImage, ".mgz"),
    "minc1": minc1,
    "minc2": minc2,
    "itk-nifti": by_itk(".nii"),
    "nrrd": by_itk(".nrrd", True),
    "nhdr": by_itk(".nhdr"),
    "nrrd-ras": nrrd,
    "mha": by_itk(".mha", True),
    "mhd": by_itk(".mhd"),
    "series": series,
    "compressed": lambda *arguments: series(*arguments, compress=True),
    "enhanced": enhanced,
    "rt-dose": rt_dose,
    "rt-structures": rt_structures,
}
