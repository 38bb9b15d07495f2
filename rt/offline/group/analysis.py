"""From run folders to a group's folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rt.analyse.inference.scope import Scope
from rt.analyse.inference.table import PEAK_COLUMNS
from rt.analyse.models.maps import Maps
from rt.core.arrays import Floats
from rt.core.errors import RtfmriError, SettingsError
from rt.core.files import replace_file, write_json
from rt.core.voxels import VoxelOrder
from rt.deliver.display import wording
from rt.deliver.display.brain import Brain
from rt.deliver.display.colours import as_grey
from rt.deliver.display.underlays import Underlay
from rt.deliver.record.folders import check_writable, map_stems
from rt.deliver.record.images import write_image
from rt.deliver.record.reader import RecordedRun
from rt.deliver.record.tables import table_lines
from rt.deliver.report.page import map_part, write_page
from rt.derive.effects import (
    Effect,
    common_contrast,
    effect_of,
    fixed_effects,
    fixed_maps,
    grid_of,
    has_mni,
    name_peaks,
    runs_in,
)
from rt.offline.group import models
from rt.study.anatomy.atlas import Atlas
from rt.study.anatomy.template import load_template
from rt.study.config import InferenceSettings
from rt.study.regions import Mask, Region, Sphere, Standard
from rt.study.userfiles.images import Image, read_reference, unoriented_run

Subject = list[RecordedRun]


@dataclass(frozen=True)
class Request:
    """`second` is the other group or, if `is_paired`, the same subjects in the same order."""

    first: Sequence[Path]
    second: Sequence[Path]
    is_paired: bool
    is_fixed: bool
    is_native: bool
    contrast: str | None
    inference: InferenceSettings
    regions: dict[str, Region]
    atlas: Atlas | None

    @property
    def test(self) -> str:
        if self.is_fixed or (len(self.first) == 1 and not self.second):
            return "fixed effects"
        if self.is_paired:
            return "paired t test"
        return "two-sample t test" if self.second else "one-sample t test"


def analyse_group(request: Request, out: Path, on_run: Callable[[int], object]) -> dict[str, Any]:
    """Returns what it writes to group.json. `on_run` is told how many runs there are."""
    people = _subjects(request)
    runs = [run for person in people.values() for run in person]
    contrast, is_fixed = common_contrast(runs, request.contrast), request.test == "fixed effects"
    space = _space(request, runs, is_fixed)
    if out.exists() and any(out.iterdir()):
        raise SettingsError(f"{out} is not empty, and nothing is overwritten. Choose another.")
    check_writable(out)

    effects = []
    for name, person in people.items():
        each = []
        for run in person:
            each.append(effect_of(run, contrast, space, request.is_native and not is_fixed))
            on_run(len(runs))
        effects.append(fixed_effects(name, each))
    if not (mask := np.all([effect.mask for effect in effects], axis=0)).any():
        raise RtfmriError("No voxel was analysed in every run.")
    scope = Scope(VoxelOrder(mask), grid_of(space))
    design = models.design_of(
        len(effects) - len(request.second), len(request.second), request.is_paired
    )
    if is_fixed:
        maps = fixed_maps(effects[0], scope, request.inference)
    else:
        maps = models.random_effects(contrast, effects, design, scope, request.inference)

    summary = {
        "contrast": contrast,
        "test": request.test,
        "space": "native" if space else "mni",
        "subjects": {name: [run.folder.name for run in person] for name, person in people.items()},
        **maps.summary(),
        **maps.table,
    }
    if space is None:
        name_peaks(summary["peaks"], request.atlas)
    means = _region_means(request, effects, scope)
    _save(out, maps, summary, means, None if is_fixed else design, space)
    return summary


def _subjects(request: Request) -> dict[str, Subject]:
    n_first, n_second = len(request.first), len(request.second)
    if n_second and request.is_fixed:
        raise SettingsError("--fixed is for one subject's runs, so it takes no --versus.")
    if request.is_paired and n_first != n_second:
        raise SettingsError(
            f"--paired needs a --versus for each of the {n_first} subjects, in order."
        )
    if n_second and min(n_first, n_second) < 2:
        raise SettingsError("Each group needs two subjects or more.")
    folders = [*request.first, *request.second]
    people = [runs_in(folder) for folder in folders]
    runs = [run for person in people for run in person]
    if len({run.info["id"] for run in runs}) < len(runs):
        raise SettingsError("A run is given twice.")
    if request.is_fixed:
        return {"subject": runs}
    # Numbered, since a folder may be named after its patient.
    return {f"subject-{number:02d}": person for number, person in enumerate(people, start=1)}


def _space(request: Request, runs: list[RecordedRun], is_fixed: bool) -> Image | None:
    """The image whose grid is used, or None for MNI space."""
    if unoriented := [run.folder for run in runs if not run.series.is_oriented]:
        raise unoriented_run(unoriented[0])
    lacking = [run.folder for run in runs if not has_mni(run)]
    if request.is_native or (is_fixed and lacking):
        if request.atlas or any(
            isinstance(region, Standard) for region in request.regions.values()
        ):
            raise SettingsError("An atlas or a region in MNI space needs runs with anatomy.mni.")
        return read_reference(runs[0].folder)
    if lacking:
        raise SettingsError(
            f"{lacking[0]} has no fit to MNI space. Replay it with --set anatomy.mni=true, or add "
            "--native if the scans are in one space already."
        )
    return None


def _region_means(request: Request, effects: Sequence[Effect], scope: Scope) -> pd.DataFrame:
    """(subject, region). A region that was not scanned in all is NaN."""
    order, grid = scope.order, scope.grid
    weights: dict[str, Floats] = {"brain": np.ones(order.size)}
    for name, region in request.regions.items():
        native = region.inner if isinstance(region, Standard) else region
        assert isinstance(native, Mask | Sphere)
        weights[name] = order.gather(native.weights_on(grid))
    sizes = np.array([order.gather(effect.size) for effect in effects])
    means = {n: sizes @ w / w.sum() if w.any() else np.nan for n, w in weights.items()}
    if request.atlas:
        labels = order.gather(
            grid.resample(request.atlas.image.voxels, request.atlas.image.affine, 0)
        )
        for label in np.unique(labels[labels > 0]).astype(int).tolist():
            name = request.atlas.name_of(label)
            means[f"{name} ({label})" if name in means else name] = sizes[:, labels == label].mean(
                axis=1
            )
    return pd.DataFrame(means, [effect.name for effect in effects])


def _save(
    out: Path,
    maps: Maps,
    summary: dict[str, Any],
    means: pd.DataFrame,
    design: pd.DataFrame | None,
    space: Image | None,
) -> None:
    affine, is_mni = maps.decision.scope.grid.affine, space is None
    (stem,) = map_stems([summary["contrast"]]).values()
    for kind in maps:
        write_image(out / "maps" / f"{stem}_{kind}.nii.gz", maps[kind], affine, is_mni=is_mni)
    write_image(out / "mask.nii.gz", maps.order.mask, affine, is_mni=is_mni)
    peaks = ([peak.get(name) for name in PEAK_COLUMNS] for peak in summary["peaks"])
    replace_file(out / "clusters.tsv", table_lines([PEAK_COLUMNS, *peaks]))
    replace_file(
        out / "regions.tsv",
        table_lines([["subject", *means], *means.reset_index().to_numpy().tolist()]),
    )
    write_json(out / "group.json", summary)
    grey = as_grey(space.voxels if space else load_template().t1)
    brain = Brain(grey, affine, True, False).with_all_of(maps.order.mask)
    context = {
        "title": f"{summary['contrast']}: {summary['test']}",
        "summary": summary,
        "map": map_part(summary, brain, Underlay(grey, ""), maps.__getitem__, {}),
        "regions": [[name, *_region_test(means[name].to_numpy(), design)] for name in means],
    }
    write_page(out / "report.html", "group.html.j2", context)


def _region_test(values: Floats, design: pd.DataFrame | None) -> list[str]:
    """The effect, its standard error, t and the two-sided p."""
    if design is None or np.isnan(values).any():
        return ["not scanned" if np.isnan(values).any() else f"{values[0]:.3f}", "", "", ""]
    matrix, df = design.to_numpy(), len(design) - design.shape[1]
    weights = np.linalg.lstsq(matrix, values)[0]
    variance = (
        np.sum((values - matrix @ weights) ** 2) / df * np.linalg.inv(matrix.T @ matrix)[0, 0]
    )
    t = weights[0] / variance**0.5 if variance > 0 else 0.0
    return [
        f"{weights[0]:.3f}",
        f"{variance**0.5:.3f}",
        f"{t:.2f}",
        wording.p_value(2 * special.stdtr(df, -abs(t))),
    ]
