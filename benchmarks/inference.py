"""The error rate of every kind of inference, and when the stopping advice comes on real runs."""

import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

import rt
from benchmarks.common import print_table
from benchmarks.null_designs import given_pipeline, made_up_events, preprocess
from tests.support.images import read_stored, settings_with
from tests.support.null_runs import METHODS, decided, null_run, watched
from tests.support.real_data import unpacked

N_RUNS, N_DESIGNS, SHAPE, N_VOLUMES = 500, 60, (24, 24, 16), 110
SEQUENTIAL = "inference.method=sequential"


def simulated(seed):
    """With an FWHM of 1.5 to 3 voxels."""
    arguments = (seed, SHAPE, N_VOLUMES, 1.5 + 0.5 * (seed // 4 % 4))
    with threadpool_limits(1):
        glm = null_run(*arguments, "contrasts.t=a", "contrasts.F=a; b", SEQUENTIAL, every=10)
        cca = null_run(*arguments, "contrasts.CCA=a", "model.method=cca", every=N_VOLUMES)
    return glm[0] | cca[0], glm[1]


def at_rest(seeds):
    image, tr_s, outcomes = nib.load(unpacked("philips-rest") / "bold.nii.gz"), 1.25923, []
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        run = preprocess(image, tr_s)
        for seed in seeds:
            pipeline = given_pipeline(
                run, made_up_events(seed, 75 * tr_s), Path(folder), SEQUENTIAL
            )
            outcomes.append(watched(pipeline, run.volumes, every=10))
    return outcomes


def print_rates(outcomes, contrasts):
    rates = defaultdict(dict)
    for column, when in enumerate(("last look", "any look")):
        for contrast, method in outcomes[0][column]:
            rate = np.mean([each[column][contrast, method] for each in outcomes])
            is_share = method == "uncorrected" and column
            rates[method][f"{contrasts[contrast]}, {when}"] = "" if is_share else f"{rate:.3f}"
    columns = list(rates["bonferroni"])
    rows = [[method, *(found.get(c, "") for c in columns)] for method, found in rates.items()]
    print_table([f"{len(outcomes)} runs", *columns], rows)


def real_tasks():
    studies = {
        "opennft-nf": ("regulation", "input.discard=5"),
        "forrest-visual": ("scene + house - face - body",),
    }
    counts, stops = [], []
    for name, (contrast, *more) in studies.items():
        folder = unpacked(name)
        volumes, goals = read_stored(folder / "in")[0], {"10 voxels": "goal.voxels=10"}
        goals["evidence in the brain"] = "goal.contrast=c"
        if name == "opennft-nf":
            goals["evidence in lROI_1"] = f"goal.region={folder / 'reference' / 'lROI_1.nii.gz'}"
        for aim, goal in goals.items():
            study = (f"contrasts.c={contrast}", SEQUENTIAL, goal, *more)
            pipeline = rt.Pipeline(settings_with(*study, events=folder / "events.tsv"))
            advice = [pipeline.step(volume) and pipeline.advice for volume in volumes]
            early = advice[3 * advice[-1].index // 4]
            forecast = early.volumes_needed and early.index + early.volumes_needed
            stops.append(
                [
                    name,
                    aim,
                    advice[-1].index if advice[-1].is_met else "never",
                    len(volumes),
                    forecast or "none",
                ]
            )
        maps = pipeline.maps()["c"]
        counts.append([name, *(decided(maps, **each).survives.sum() for each in METHODS.values())])
    print_table(["voxels found", *METHODS], counts)
    print_table(["run", "goal", "met at volume", "of", "forecast at 3/4 of that"], stops)


if __name__ == "__main__":
    real_tasks()
    with ProcessPoolExecutor() as pool:
        print_rates(list(pool.map(simulated, range(N_RUNS))), {c: c for c in ("t", "F", "CCA")})
        halves = pool.map(at_rest, np.array_split(range(N_DESIGNS), 2))
        print_rates([each for half in halves for each in half], {"task": "philips-rest"})
