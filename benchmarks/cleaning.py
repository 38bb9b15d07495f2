"""Correction within volumes, for distortion and for the body: what each gains, and all three cost.

Arguments choose among `latency`, `within`, `jumps`, `distortion` and `body`.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import (
    LARGEST,
    SIZES,
    Stopwatch,
    moving_phantom,
    print_machine,
    print_table,
    prolonged,
)
from benchmarks.live import live_engine
from sim_scanner import Phantom, Physics
from tests.support import cleaning
from tests.support.cleaning import WITHIN, analysed
from tests.support.feedback import OCCIPUT, save_image, signal
from tests.support.images import read_stored
from tests.support.jumps import ShakenRun, distance_mm, jumps_in, true_excursion_mm
from tests.support.real_data import unpacked

N_TIMED = 100


def latency():
    """Two engines and the peer take turns, so that all meet the same machine."""
    from benchmarks.peers import Rtspm

    rows = []
    for size in (each for each in SIZES if each != LARGEST):
        phantom, watch = moving_phantom(size, 40), Stopwatch()
        volumes = list(phantom.volumes())
        with tempfile.TemporaryDirectory() as name:
            field = save_image(
                Path(name, "hz.nii"), cleaning.bumpy_field_hz(phantom.grid), phantom.grid.affine
            )
            sensors = cleaning.save_sensors(
                Path(name, "physio.tsv"), replace(phantom, n_volumes=N_TIMED)
            )
            plain = (*signal(roi=OCCIPUT), "input.idle_timeout_s=600")
            more = (
                WITHIN,
                f"preprocess.fieldmap={field}",
                "input.phase_encoding=ap",
                "input.readout_s=0.04",
            )
            more += (f"physio.file={sensors}", *signal(regress='["global", "physio"]'))
            peer = Rtspm(volumes[0])
            with (
                live_engine(N_TIMED + 1, *plain, topics=["feedback"]) as off,
                live_engine(N_TIMED + 1, *plain, *more, topics=["feedback"]) as on,
            ):
                for volume in prolonged(volumes, N_TIMED):
                    for label, engine in (("off", off), ("on", on)):
                        watch.times_ms[label].append(
                            engine.deliver(volume, time.perf_counter() + 0.25)[0]
                        )
                    if volume.index % 4 == 0:
                        time.sleep(0.25)
                        with watch("peer"):
                            peer.estimate(volume)
                            peer.smooth(peer.reslice())
                assert on.client.request("history")["quality"][-1]["heart_rate"]
                assert on.client.request("description")["description"]["distortion"]
        ratio = watch.median_ms("peer") / watch.median_ms("on")
        rows.append([size, *map(watch.summary, ("off", "on", "peer")), ratio])
    print_table(
        ["file to feedback, ms", "all off", "all on", "python-rtspm", "times shorter"], rows
    )


def within():
    nodding, rows = range(7, 28, 3), []
    kinds = {
        "interleaved": {},
        "sequential": {"slice_order": "ascending"},
        "multiband 3": {"multiband": 3},
    }
    kinds["spin history"] = {"physics": Physics(spin_history=True, dummy_scans=20)}
    for name, changes in kinds.items():
        phantom = Phantom(28, nods=cleaning.nods_in(nodding), **changes)
        volumes = list(phantom.volumes())
        both = (analysed(volumes, *overrides) for overrides in ((), (WITHIN,)))
        rows.append(
            [
                name,
                *(
                    np.mean([cleaning.position_error_mm(phantom, p, r[k]) for k in nodding])
                    for p, r in both
                ),
            ]
        )
    print_table(["position error in a nod, mm", "off", "on"], rows)
    rows = []
    for path in (
        *(f"objects-3runs/run-{k}_bold.nii" for k in (1, 2, 3)),
        "opennft-nf/in",
        "ge-unsteady/in",
    ):
        volumes = read_stored(unpacked(path.split("/")[0]) / path.split("/")[1])[0]
        off, on = (
            cleaning.tsnr_and_residuals(
                analysed(volumes, "preprocess.smooth_fwhm=0", *overrides)[1]
            )
            for overrides in ((), (WITHIN,))
        )
        is_worst = off[1] > np.quantile(off[1], 2 / 3)
        ratios = (
            on[0] / off[0],
            on[1].mean() / off[1].mean(),
            on[1][is_worst].mean() / off[1][is_worst].mean(),
        )
        rows.append([path, *(f"{100 * (ratio - 1):+.1f}" for ratio in ratios)])
    print_table(["change, %", "tSNR", "residual variance", "in the worst third"], rows)


def jumps():
    indices, n_volumes, rows = range(10, 70, 5), 70, []
    spin_history = Physics(spin_history=True, dummy_scans=20)
    heads = {
        "phantom": Phantom(n_volumes, nods=jumps_in(indices, seed=20)),
        "spin history": Phantom(n_volumes, nods=jumps_in(indices, seed=21), physics=spin_history),
    }
    for seed, path in enumerate(
        ("objects-3runs/run-2_bold.nii", "objects-3runs/run-3_bold.nii", "opennft-nf/in"), 22
    ):
        still = read_stored(unpacked(path.split("/")[0]) / path.split("/")[1])[0][:n_volumes]
        heads[path] = ShakenRun(still, jumps_in(indices, still[0].tr_s, seed))
    for name, head in heads.items():
        volumes = list(head.volumes())
        for edition in (2, 3):
            overrides = "preprocess.smooth_fwhm=0", WITHIN, f"rules.edition={edition}"
            pipeline, results = analysed(volumes, *overrides)
            place, posed = (pipeline.grid, pipeline.mask), [k for k in indices if results[k].pose]
            errors_mm = [
                distance_mm(head.true_slice_motion(k), results[k].slice_poses, *place)
                for k in posed
            ]
            sizes = [
                (results[k].quality["excursion"] or np.nan) / true_excursion_mm(head, k, *place)
                for k in posed
            ]
            n_left_out = sum(result.status == "censored" for result in results)
            tsnr = cleaning.tsnr_and_residuals(results)[0]
            measures = np.mean(errors_mm), max(errors_mm), min(sizes), max(sizes), tsnr
            rows.append([name, edition, len(posed), n_left_out, *measures])
    counts = ["edition", "jumps with a pose", "censored"]
    measured = ["error, mm", "worst", "least excursion over the truth", "most", "tSNR"]
    print_table(["12 jumps of 10 to 20 mm", *counts, *measured], rows)


def distortion():
    folder = unpacked("field-maps")
    r, slope = cleaning.agreement_of_fields(folder / "siemens")
    print(f"Gradient echo against opposed pair: r = {r:.2f}, slope {slope:.2f}.")
    print(f"The GE pair keeps {cleaning.difference_left(folder / 'ge'):.2f} of its difference.\n")
    with tempfile.TemporaryDirectory() as name:
        matches = cleaning.matches_to_the_t1(folder / "siemens", Path(name))
    print_table(
        ["information shared with the T1", "off", "on", "wrong sign"],
        [[k, *v] for k, v in matches.items()],
    )


def body():
    folder, rows = unpacked("physio"), []
    physics = Physics(cardiac_percent=1, breathing_percent=1, dummy_scans=20)
    for pattern in ("bids/*.gz", "bids-separate/*.gz", "*/*VB15A.puls", "ge/ECG*19", "ge/ECG*08"):
        path = min(folder.glob(pattern))
        agreement = cleaning.agreement_with_neurokit(cleaning.traces_of(path)["cardiac"])
        rows.append([pattern, *agreement, cleaning.share_removed(path, physics)])
    print_table(
        ["recording", "NeuroKit2's beats found", "ours that it has", "ours", "variance removed"],
        rows,
    )


if __name__ == "__main__":
    print_machine()
    for trial in (latency, within, jumps, distortion, body):
        if trial.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with threadpool_limits(1):
                trial()
