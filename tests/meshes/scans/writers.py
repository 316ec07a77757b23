"""An array with its RAS affine, saved in each image format. Each writer returns what to open."""

from contextlib import contextmanager
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import pack_bits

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


def contour(points, kind="CLOSED_PLANAR"):
    data = decimals(points * [-1, -1, 1])
    return item(ContourGeometricType=kind, NumberOfContourPoints=len(points), ContourData=data)


def structure_set(name, structures, spacing=None, frame=None):
    """`structures` has contours for each name: points in RAS, or what `contour` gives."""
    listed, entries = [], []
    for k, (title, contours) in enumerate(structures.items(), 1):
        listed.append(item(ROINumber=k, ROIName=title, ReferencedFrameOfReferenceUID=frame))
        own = [c if isinstance(c, pydicom.Dataset) else contour(c) for c in contours]
        entries.append(item(ReferencedROINumber=k, ContourSequence=own))
        if spacing:
            planes = item(SpacingBetweenSlices=spacing)
            entries[-1].SourcePixelPlanesCharacteristicsSequence = [planes]
    about = {"StructureSetROISequence": listed, "ROIContourSequence": entries}
    return save_dicom(f"{name}.dcm", uid.RTStructureSetStorage, name, Modality="RTSTRUCT", **about)


@contextmanager
def edited(path):
    dataset = pydicom.dcmread(path)
    yield dataset
    dataset.save_as(path)


def source_slices(shape, affine):
    """The empty slices of a scan, with all that other libraries want of one."""
    blank = "PatientName PatientBirthDate PatientSex AccessionNumber ReferringPhysicianName"
    about = dict.fromkeys(blank.split(), "") | {"PatientID": "0", "StudyID": "0", "Modality": "CT"}
    about |= {"StudyDate": "20200101", "StudyTime": "120000", "StudyInstanceUID": "1.2.3"}
    about |= {"FrameOfReferenceUID": "1.2.4"}
    about["SliceThickness"] = decimals(np.linalg.norm(affine[:3, 2]))[0]
    Path("source").mkdir(exist_ok=True)
    files = [
        save_dicom(
            f"source/{k}.dcm",
            uid.CTImageStorage,
            "source",
            np.zeros(shape[:2]),
            **about,
            **plane(affine, k),
        )
        for k in range(shape[2])
    ]
    return [pydicom.dcmread(file) for file in files]


def seg(name, segments, affine, kind="BINARY", **options):
    """A DICOM segmentation by highdicom, of an array for each name."""
    import highdicom

    tissue = pydicom.sr.coding.Code("85756007", "SCT", "Tissue")
    layers = np.stack([layer.T for layer in segments.values()], axis=-1)
    highdicom.seg.Segmentation(
        source_slices(layers.shape[2::-1], affine),
        layers.astype(float if kind == "FRACTIONAL" else "u1"),
        kind,
        [
            highdicom.seg.SegmentDescription(k, title, tissue, tissue, "MANUAL")
            for k, title in enumerate(segments, 1)
        ],
        series_instance_uid="1.2.5",
        series_number=1,
        sop_instance_uid=uid.generate_uid(entropy_srcs=[name]),
        instance_number=1,
        manufacturer="test",
        manufacturer_model_name="test",
        software_versions="1",
        device_serial_number="1",
        **options,
    ).save_as(f"{name}.dcm")
    return f"{name}.dcm"


def dicom_seg(name, data, affine):
    return seg(name, {"CTV": data >= 1, "GTV": data == 2}, affine)


def concatenation(path, count=2):
    """Split a file of many frames into so many."""
    whole = pydicom.dcmread(path)
    names = []
    for number, own in enumerate(np.array_split(range(whole.NumberOfFrames), count), 1):
        part = pydicom.dcmread(path)
        pixels = whole.pixel_array[own]
        part.PixelData = pack_bits(pixels) if whole.BitsAllocated == 1 else pixels.tobytes()
        frames = whole.PerFrameFunctionalGroupsSequence
        part.PerFrameFunctionalGroupsSequence = [frames[k] for k in own]
        part.update({"NumberOfFrames": len(own), "SOPInstanceUID": f"1.2.6.{number}"})
        part.update({"ConcatenationUID": "1.2.6", "ConcatenationFrameOffsetNumber": int(own[0])})
        part.update({"InConcatenationNumber": number, "InConcatenationTotalNumber": count})
        names.append(f"part{number}.dcm")
        part.save_as(names[-1])
    Path(path).unlink()
    return names


def jpeg_lossless(path):
    """Compress a file's frames with ITK's encoder, for which pydicom has no decoder."""
    writer = sitk.ImageFileWriter()
    writer.SetFileName("frame.dcm")
    writer.UseCompressionOn()
    writer.SetCompressor("JPEG")
    with edited(path) as dataset:
        frames = []
        for pixels in dataset.pixel_array:
            writer.Execute(sitk.GetImageFromArray(pixels))
            frame = pydicom.dcmread("frame.dcm")
            frames += generate_frames(frame.PixelData, number_of_frames=1)
        dataset.PixelData = encapsulate(frames)
        dataset["PixelData"].VR = "OB"
        dataset["PixelData"].is_undefined_length = True
        dataset.file_meta.TransferSyntaxUID = frame.file_meta.TransferSyntaxUID
    Path("frame.dcm").unlink()
    return path


def early_slicer(name, flags, affine, first, dimension=4):
    """As Slicer's first segmentations: cropped from the index `first`, with the scan's origin."""
    data = flags[first[0] :, first[1] :, first[2] :, None]
    extent = " ".join(f"{low} {size - 1}" for low, size in zip(first, flags.shape, strict=True))
    more = f"Segment0_ID:=GTV\nSegment0_Name:=GTV\nSegmentation_Extent:={extent}\n"
    if dimension == 3:
        return nrrd(name, data, affine, more=more)
    *steps, origin = (f"({x},{y},{z},0)" for x, y, z in affine[:3].T)
    header = (
        f"NRRD0004\ntype: uchar\ndimension: 4\nspace dimension: 4\nencoding: raw\n"
        f"sizes: {' '.join(map(str, data.shape))}\nkinds: domain domain domain domain\n"
        f"space directions: {' '.join(steps)} (0,0,0,1)\nspace origin: {origin}\n{more}\n"
    )
    Path(f"{name}.nrrd").write_bytes(header.encode() + data.astype("u1").tobytes("F"))
    return f"{name}.nrrd"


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
    "dicom-seg": dicom_seg,
}
