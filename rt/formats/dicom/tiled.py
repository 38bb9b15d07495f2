"""A whole volume as a grid of tiles in one image."""

import math
from collections.abc import Iterator

import numpy as np

from rt.alarm import Alarm
from rt.arrays import Array, Floats
from rt.config import InputSettings
from rt.formats.dicom import tags
from rt.formats.dicom.elements import Header
from rt.formats.dicom.file import DicomFile, rescale, slice_affine, slice_spacing_mm
from rt.formats.dicom.identity import identify
from rt.formats.dicom.siemens import Csa, Protocol, ice_echo
from rt.formats.part import BadFile, Part

_REVERSED_NUMBERING = ("Sag", "Cor", "Tra")


def read_mosaic(file: DicomFile, settings: InputSettings) -> Part:
    header = file.header
    csa, protocol = Csa(header, 0x10), Protocol(header)
    n_slices = int(
        next(iter(csa.numbers("NumberOfImagesInMosaic")), 0)
        or tags.integer(header, 0x0019100A, "US")
        or protocol.integer("sSliceArray.lSize")
        or settings.mosaic_slices
        or 0
    )
    if n_slices < 1:
        raise BadFile("is a mosaic whose slice count has been removed; set input.mosaic_slices")
    side = math.ceil(math.sqrt(n_slices))
    tiles = _tiles(file.frames[0], side, side)[:n_slices]

    orientation = tags.required(header, "ImageOrientationPatient", 6)
    spacing_mm = tags.required(header, "PixelSpacing", 2)
    # The stated position is the corner of the whole mosaic, centred where the first tile is.
    rows_mm, columns_mm = np.subtract(file.frames.shape[1:], tiles.shape[1:]) / 2 * spacing_mm
    corner_mm = np.array(tags.required(header, "ImagePositionPatient", 3))
    corner_mm += columns_mm * np.array(orientation[:3]) + rows_mm * np.array(orientation[3:])
    alarms: list[Alarm] = []
    normal = _slice_direction(orientation, csa, protocol, settings, alarms)

    times_ms = csa.numbers("MosaicRefAcqTimes") or tags.numbers(header, 0x00191029, "FD")
    echo = ice_echo("".join(csa.words("ICE_Dims"))) or tags.integer(header, "EchoNumbers") or 1
    common = identify(file, "Siemens mosaic", protocol.n_volumes)
    count = tags.integer(header, "AcquisitionNumber") or 1
    if count == 1 and echo == 1 and common["is_magnitude"]:  # anonymisers may reset it
        count = tags.integer(header, "InstanceNumber") or 1
    return Part(
        number=count - 1,
        voxels=rescale(tiles, header, Header()).T,
        affine=slice_affine(orientation, spacing_mm, corner_mm, normal * slice_spacing_mm(header)),
        n_slices=n_slices,
        tr_s=tags.seconds(header, "RepetitionTime"),
        slice_times_s=tuple(round(t / 1000, 5) for t in times_ms[:n_slices]) or None,
        echo=echo,
        n_echoes=protocol.integer("lContrasts"),
        echo_time_s=tags.seconds(header, "EchoTime"),
        alarms=tuple(alarms),
        **common | {"blank_tail": max(file.blank_tail - _padding(file, tiles, side), 0)},
    )


def _slice_direction(
    orientation: list[float],
    csa: Csa,
    protocol: Protocol,
    settings: InputSettings,
    alarms: list[Alarm],
) -> Floats:
    normal = np.cross(orientation[:3], orientation[3:])
    if len(stated := csa.numbers("SliceNormalVector")) == 3 and abs(normal @ stated) > 0.9:
        return normal * np.sign(normal @ stated)
    # Tiles run right to left, front to back or foot to head, unless the protocol reverses them.
    axis = int(np.argmax(np.abs(normal)))
    is_reversed = settings.mosaic_reversed
    if protocol:
        is_reversed = bool(protocol.integer(f"sSliceArray.ucImageNumb{_REVERSED_NUMBERING[axis]}"))
    elif is_reversed is None and axis == 0:
        raise BadFile(
            "is a sagittal mosaic without Siemens' private header, so left and right are "
            "unknown; set input.mosaic_reversed"
        )
    elif is_reversed is None:
        message = "The mosaics lack Siemens' private header, so the usual slice order is assumed."
        alarms.append(Alarm("slice_order_guessed", f"{message} Set input.mosaic_reversed."))
    return normal * np.sign(normal[axis]) * (-1 if is_reversed else 1)


def read_uih_grid(file: DicomFile) -> Iterator[Part]:
    header = file.header
    slices = tags.items(header, 0x00651051)
    across = math.ceil(math.sqrt(len(slices)))
    tiles = _tiles(file.frames[0], math.ceil(len(slices) / across), across)[: len(slices)]
    common = identify(file, "UIH grid", None)
    common["blank_tail"] = max(file.blank_tail - _padding(file, tiles, across), 0)
    for tile, private in zip(tiles, slices, strict=True):
        time_s = tags.time_of_day_s(private, "AcquisitionTime")
        yield Part(
            number=(tags.integer(header, "InstanceNumber") or 1) - 1,
            voxels=rescale(tile[None], header, Header()).T,
            affine=slice_affine(
                tags.required(header, "ImageOrientationPatient", 6),
                tags.required(header, "PixelSpacing", 2),
                tags.required(private, "ImagePositionPatient", 3),
                slice_spacing_mm(header),
            ),
            n_slices=len(slices),
            tr_s=tags.seconds(header, "RepetitionTime"),
            slice_times_s=None if time_s is None else (time_s,),
            **common,
        )


def _tiles(image: Array, down: int, across: int) -> Array:
    """(tile, row, column), read row by row."""
    if image.shape[0] % down or image.shape[1] % across:
        raise BadFile(f"does not divide into {down} x {across} tiles")
    height, width = image.shape[0] // down, image.shape[1] // across
    return image.reshape(down, height, across, width).swapaxes(1, 2).reshape(-1, height, width)


def _padding(file: DicomFile, tiles: Array, across: int) -> int:
    """The pixels after the last tile's last, which are blank in a finished file too."""
    n_tiles, height, width = tiles.shape
    row, column = divmod(n_tiles - 1, across)
    last = ((row + 1) * height - 1) * file.frames.shape[2] + (column + 1) * width
    return int(file.frames.size - last)
