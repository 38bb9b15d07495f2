"""Regions and decoders that a session makes for itself. Each is made once, and kept as a file."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rt.core.files import replace_file, write_json
from rt.deliver.record.folders import map_stems
from rt.deliver.record.images import write_nifti
from rt.deliver.record.reader import RecordedRun
from rt.derive.selection import Selection, needs_a_replay, select
from rt.study.config import RegionSettings, TrainingSettings
from rt.study.config.editions import RulesSettings
from rt.study.regions import read_region
from rt.study.sources import State, state_of

Recipe = RegionSettings | TrainingSettings
_LEAST_OVER_CHANCE, _ALPHA = 0.1, 0.05


@dataclass(frozen=True)
class Made:
    """`doubt` is a sentence, if there is cause to think twice before using the file."""

    path: Path
    description: str
    doubt: str


def path_for(
    name: str, recipe: Recipe, rules: RulesSettings, runs: Sequence[RecordedRun], folder: Path
) -> Path:
    """A file's name that changes with all that goes into it."""
    digest = _digest(
        runs, recipe.model_dump_json(), state_of_limit(recipe), *method_of(recipe, rules)
    )
    suffix = ".npz" if isinstance(recipe, TrainingSettings) else ".nii.gz"
    return folder / f"{map_stems([name])[name][:60]}-{digest}{suffix}"


def method_of(recipe: Recipe, rules: RulesSettings) -> tuple[int, ...]:
    """The study's edition, if that changes what is made. Files from before edition 3 had none."""
    is_telling = isinstance(recipe, TrainingSettings) and not rules.is_before(3)
    return (rules.edition,) if is_telling else ()


def state_of_limit(recipe: Recipe) -> State:
    """A value that changes when the file does that the recipe's `within` names."""
    return state_of([recipe.within.file] if recipe.within and recipe.within.file else [])


def is_slow(recipe: Recipe, runs: Sequence[RecordedRun], folder: Path) -> bool:
    """Whether making it takes a replay, and so some seconds."""
    if isinstance(recipe, TrainingSettings):
        return True
    if not recipe.network:
        return needs_a_replay(runs, recipe)
    from rt.derive.networks.saving import are_kept  # it loads the kernels

    return not are_kept(_of_networks(runs, folder))


def look_up(path: Path) -> Made | None:
    """What has been made under this name, if anything."""
    try:
        notes = json.loads(_notes_of(path).read_bytes())
        return Made(path, str(notes["description"]), str(notes["doubt"])) if path.exists() else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def make(recipe: Recipe, rules: RulesSettings, runs: Sequence[RecordedRun], path: Path) -> None:
    """Write the file, and beside it what it is. Raises RtfmriError if the runs cannot give it.

    `rules` are those of the study that will use it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(recipe, TrainingSettings):
        description, doubt = _train(recipe, rules, runs, path)
    else:
        chosen = _network(recipe, runs, path.parent) if recipe.network else select(runs, recipe)
        write_nifti(path, chosen.image.to_bytes())
        description, doubt = chosen.description, chosen.shortfall
    write_json(_notes_of(path), {"description": description, "doubt": doubt})


def _network(recipe: RegionSettings, runs: Sequence[RecordedRun], folder: Path) -> Selection:
    from rt.derive.networks.saving import select_network  # it loads the kernels

    return select_network(runs, recipe, _of_networks(runs, folder))


def _train(
    recipe: TrainingSettings, rules: RulesSettings, runs: Sequence[RecordedRun], path: Path
) -> tuple[str, str]:
    from rt.derive.examples import gather_examples
    from rt.derive.training import train  # scikit-learn is slow to load

    examples = gather_examples(runs, recipe, rules=rules)
    outcome = train(examples, recipe.voxels, read_region(recipe.within) if recipe.within else None)
    decoder, chance = outcome.decoder, 1 / len(outcome.decoder.classes)
    replace_file(path, decoder.to_bytes())
    names = "the trials of " * recipe.trials + " and ".join(run.folder.name for run in runs)
    description = (
        f"a logistic regression of {' against '.join(decoder.classes)} on {len(decoder.voxels)} "
        f"voxels, trained on {names}, with a balanced "
        f"accuracy of {decoder.accuracy:.0%} (chance {chance:.0%}; cross-validated by "
        f"{outcome.held_out}; permutation p = {outcome.p:.2g})"
        f"{' and calibrated probabilities' * outcome.is_calibrated}"
    )
    is_weak = decoder.accuracy < chance + _LEAST_OVER_CHANCE
    unsure = "Shuffled labels often do as well." * (outcome.p > _ALPHA)
    return description, "That is hardly better than guessing." if is_weak else unsure


def _of_networks(runs: Sequence[RecordedRun], folder: Path) -> Path:
    return folder / f"networks-{_digest(runs)}"


def _digest(runs: Sequence[RecordedRun], *more: object) -> str:
    sources = [(run.info["id"], run.folder.name, run.info["n_volumes"]) for run in runs]
    return hashlib.sha256(repr((sources, more)).encode()).hexdigest()[:8]


def _notes_of(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
