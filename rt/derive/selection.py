"""A region from earlier runs: a contrast's best voxels, a cluster or a sphere."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from rt.analyse.anatomy.placed import Anatomy
from rt.analyse.inference.clusters import TOUCHING
from rt.core.arrays import Array, Booleans, Floats
from rt.core.errors import RtfmriError, SettingsError
from rt.core.limits import MAX_VOLUMES
from rt.core.result import Result
from rt.deliver.display.wording import position, voxels
from rt.deliver.record.reader import RecordedRun
from rt.deliver.record.study import study_of
from rt.study.anatomy.fit import read_fit
from rt.study.config import RegionSettings, Settings
from rt.study.design.rest import is_rest
from rt.study.regions import Awaited, Region, Sphere, Standard, read_region
from rt.study.study import Study
from rt.study.userfiles.images import Image, read_reference
from rt.study.userfiles.text import suggestion

if TYPE_CHECKING:
    from rt.analyse.pipeline import Pipeline

USUAL_Z, _USUAL_VOXELS = 3.1, 100
_NOT_NEEDED = ("goal", "feedback", "sham", "connectivity")
_NEIGHBOURS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


@dataclass(frozen=True, eq=False)
class Selection:
    """`image` has the region's weights, and carries its run's reference."""

    image: Image
    description: str  # which can follow "The region is"
    shortfall: str = ""


def select(runs: Sequence[RecordedRun], recipe: RegionSettings) -> Selection:
    """The region that the recipe asks for. Several runs' z maps are combined on the last's grid."""
    reference, names = read_reference(runs[-1].folder), " and ".join(r.folder.name for r in runs)
    if recipe.radius_mm:
        sphere = Sphere(np.array(recipe.centre_mm), recipe.radius_mm)
        weights = on_reference(sphere, reference, runs[-1].folder).astype(np.float32)
        what = f"{sphere.name}, of radius {recipe.radius_mm:g} mm, in {runs[-1].folder.name}"
        return Selection(Image("sphere", weights, reference.affine, reference), what)
    contrast = _contrast(runs[-1], recipe.contrast)
    z = sum(_z_on(reference, run, contrast) for run in runs) / np.sqrt(len(runs))
    z *= -1 if recipe.negative else 1
    least_z = USUAL_Z if recipe.min_z is None else recipe.min_z
    where = ""
    if recipe.within:
        limit = read_region(recipe.within)
        z *= on_reference(limit, reference, runs[-1].folder) > 0
        where = f" in {limit.name}"
    if z.max() < least_z or z.max() <= 0:
        raise RtfmriError(
            f'No voxel of "{contrast}" reaches z = {least_z:g}{where}; the best has {z.max():.1f}.'
        )
    z *= z >= least_z
    if recipe.cluster_mm:
        z *= _cluster_at(z > 0, np.round(reference.grid.to_voxels(np.array(recipe.cluster_mm))))
    n_wanted = recipe.voxels or (int(np.count_nonzero(z)) if recipe.cluster_mm else _USUAL_VOXELS)
    at = _grown(z, n_wanted) if recipe.connected else np.argsort(-z, None, kind="stable")[:n_wanted]
    chosen = np.zeros(z.shape, np.float32)
    chosen.flat[at] = np.maximum(z.flat[at], 0)
    count = int(np.count_nonzero(chosen))
    peak_mm = reference.grid.to_world(np.array(np.unravel_index(chosen.argmax(), z.shape)))
    description = (
        f"{'a cluster of' if recipe.cluster_mm else 'the best'} {voxels(count)} "
        f'({count * reference.grid.voxel_mm.prod() / 1000:.1f} ml) of "{contrast}"'
        f"{' (negative)' * recipe.negative}{where} in {names}, with z from "
        f"{chosen[chosen > 0].min():.1f} to {chosen.max():.1f} and the peak at "
        f"({position(peak_mm)}) mm in scanner space"
    )
    shortfall = f"No more {'connected ' * recipe.connected}voxels reach z = {least_z:g}."
    image = Image(
        contrast, chosen if recipe.weighted else np.sign(chosen), reference.affine, reference
    )
    return Selection(image, description, shortfall * bool(count < n_wanted))


def needs_a_replay(runs: Sequence[RecordedRun], recipe: RegionSettings) -> bool:
    """Whether its contrast is one that was typed afterwards, which takes some seconds."""
    return bool(recipe.contrast) and any(recipe.contrast not in run.info["maps"] for run in runs)


def _contrast(run: RecordedRun, wanted: str | None) -> str:
    if not (maps := run.info["maps"]):
        raise RtfmriError(
            f"{run.folder.name} has no maps. They are written when a run with events ends."
        )
    if wanted is None and len(maps) > 1:
        raise SettingsError(f"Choose a contrast with --contrast: {', '.join(maps)}.")
    return wanted or str(next(iter(maps)))


def _z_on(reference: Image, run: RecordedRun, contrast: str) -> Floats:
    z = (
        run.map(contrast).get_fdata()
        if contrast in run.info["maps"]
        else _replayed_z(run, contrast)
    )
    if (movement := movement_between(read_reference(run.folder), reference)) is None:
        return np.array(z, np.float64)
    return reference.grid.resample(z, movement @ run.affine)


def _replayed_z(run: RecordedRun, expression: str) -> Floats:
    settings = run.settings
    conditions = {*settings.model.conditions, *(event.condition for event in run.events)}
    model = settings.model.model_copy(
        update={"conditions": tuple(c for c in conditions if not is_rest(c, settings.model.rest))}
    )
    try:
        study = bare_study(run, model=model, contrasts={"typed": expression})
    except SettingsError as error:
        hint = suggestion(expression, run.info["maps"])
        cause = str(error).rpartition('": ')[2]
        raise SettingsError(
            f'{run.folder.name} has no map of "{expression[:200]}". {hint} As a contrast: {cause}'
        ) from None
    from rt.analyse.pipeline import Pipeline  # it loads the kernels

    pipeline = Pipeline(study)
    for _ in replayed(run, pipeline):
        pass
    if (maps := pipeline.maps().get("typed")) is None:
        raise RtfmriError(
            f'{run.folder.name} cannot tell "{expression}" from the rest of its design.'
        )
    return maps["z"]


def bare_study(run: RecordedRun, **sections: object) -> Study:
    """The run's own study with these sections, and nothing that only judges or sends results."""
    usual = Settings()
    changes = {name: getattr(usual, name) for name in _NOT_NEEDED} | sections
    return study_of(run, run.settings.model_copy(update=changes))


def replayed(
    run: RecordedRun, pipeline: "Pipeline", stop: int = MAX_VOLUMES, has_maps: bool = True
) -> Iterator[Result]:
    """Take the run's volumes, up to index `stop`, through the pipeline."""
    if pipeline.anatomy.is_awaited:
        pipeline.add_anatomy("the run had none")
    for index, volume in zip(range(stop), run.received(), strict=False):
        if not has_maps and pipeline.mapper:
            pipeline.mapper.give_up()
        is_lost = run.volumes[index]["status"] == "missing"
        yield pipeline.skip() if is_lost else pipeline.step(volume)


def _cluster_at(passes: Booleans, voxel: Floats) -> Booleans:
    labels, at = ndimage.label(passes, TOUCHING)[0], tuple(voxel.astype(int))
    if not (((voxel >= 0) & (voxel < passes.shape)).all() and labels[at]):
        raise RtfmriError("There is no cluster at that point.")
    return np.asarray(labels == labels[at])


def on_reference(region: Region, reference: Image, folder: Path) -> Floats:
    """The region's weights in the run that has this reference and folder."""
    if isinstance(region, Awaited):
        raise SettingsError(f"{region.name} cannot be used: {region.problem}.")
    if isinstance(region, Standard):
        fit = read_fit(folder)
        region = Anatomy(
            fit, reference.grid, movement_between(fit.reference, reference), None
        ).mask_of(region)
    weights = region.weights_on(reference.grid, movement_between(region.reference, reference))
    if not weights.any():
        raise SettingsError(f"{region.name} lies outside the scan.")
    return weights


def movement_between(earlier: Image | None, later: Image) -> Floats | None:
    if earlier is None or earlier.fingerprint == later.fingerprint:
        return None
    from rt.analyse.preprocess.motion import register  # it loads the kernels

    if (movement := register(earlier.voxels, earlier.grid, later.voxels, later.grid)) is None:
        raise RtfmriError(f"{later.name} cannot be aligned to {earlier.name}.")
    return movement


def _grown(z: Floats, n_voxels: int) -> Array:
    """From the peak, always into the best voxel that touches the region."""
    padded = np.pad(z, 1)
    peak = np.unravel_index(padded.argmax(), padded.shape)
    frontier, seen, chosen = [(-padded[peak], peak)], {peak}, list[Array]()
    while frontier and len(chosen) < n_voxels:
        voxel = np.array(heapq.heappop(frontier)[1])
        chosen.append(voxel - 1)
        for neighbour in map(tuple, voxel + _NEIGHBOURS):
            if padded[neighbour] > 0 and neighbour not in seen:
                seen.add(neighbour)
                heapq.heappush(frontier, (-padded[neighbour], neighbour))
    return np.asarray(np.ravel_multi_index(tuple(np.transpose(chosen)), z.shape))
