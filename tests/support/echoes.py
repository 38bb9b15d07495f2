"""Multi-echo runs, made from the phantom, as volumes and as a scanner's files."""

import json
from dataclasses import replace

import numpy as np

from rt.core.echoes import Echo
from sim_scanner.writers import WRITERS, Export, File
from tests.support.dicom import edited
from tests.support.images import save_run, small_volumes

TIMES_S = (0.014, 0.038, 0.062)
SAMPLE_TIMES_S = (0.0145, 0.0385, 0.0625)  # of more-samples/multi-echo


def with_echoes(volume, images, times_s=TIMES_S, lacking=()):
    """The volume with these (x, y, slice) echoes, but for the numbers that are `lacking`."""
    numbered = enumerate(zip(times_s, images, strict=True), start=1)
    echoes = tuple(Echo(k, time_s, image) for k, (time_s, image) in numbered if k not in lacking)
    return replace(volume, voxels=echoes[0].voxels, echoes=echoes)


def at_echo(echo, n_volumes=8):
    """The phantom's volumes in whole numbers. Its brighter tissues decay more slowly."""
    return [
        replace(v, voxels=np.round(v.voxels * np.exp(-TIMES_S[echo - 1] * (30 - v.voxels / 150))))
        for v in small_volumes(max(n_volumes, 12))[:n_volumes]
    ]


def echo_files(format_name, n_volumes=8, is_counted=True, is_timed=True):
    """For each volume, for each echo, its files: "nifti", "mosaic" or "philips"."""
    export, writer = Export(7, n_volumes, at_echo(1)[0].tr_s), WRITERS[format_name]
    by_echo = [[writer(volume, export) for volume in at_echo(k, n_volumes)] for k in (1, 2, 3)]

    def as_echo(file, index, echo):
        time_s = TIMES_S[echo - 1] if is_timed else None
        if format_name == "nifti":
            sidecar = json.dumps({"EchoTime": time_s}).encode()
            stem = f"run_e{echo}_vol{index:03d}"
            return [File(f"{stem}.json", sidecar), File(f"{stem}.nii", file.content)]
        content = file.content.replace(b"X_1_1_1_", b"X_%d_1_1_" % echo)
        count = b"lContrasts = 3" if is_counted else b"lUncounted = 3"
        file = File(f"{file.name}.e{echo}", content.replace(b"lContrasts = 1", count))
        return [edited(file, EchoNumbers=echo, EchoTime=time_s and 1000 * time_s)]

    return [
        [
            [new for file in files for new in as_echo(file, index, echo)]
            for echo, files in enumerate(echoes, start=1)
        ]
        for index, echoes in enumerate(zip(*by_echo, strict=True))
    ]


def save_echo_runs(folder, pattern, times_s=TIMES_S, n_volumes=8):
    """A 4D file for each echo, with a sidecar if it has a time."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / pattern.format(echo) for echo in (1, 2, 3)]
    for echo, (path, time_s) in enumerate(zip(paths, times_s, strict=True), start=1):
        if time_s:
            sidecar = folder / f"{path.name.partition('.')[0]}.json"
            sidecar.write_text(json.dumps({"EchoTime": time_s}), "utf-8")
        save_run(path, at_echo(echo, n_volumes))
    return paths


def numbers(volumes):
    """The echoes that each volume has."""
    return [[echo.number for echo in volume.echoes] or [1] for volume in volumes]
