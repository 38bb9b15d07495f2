"""A feedback run's methods, under the items of the CRED-nf checklist (Ros et al., 2020)."""

import statistics
from pathlib import Path

import numpy as np

from rt.core.geometry import Grid
from rt.deliver.display.series import column
from rt.deliver.record.reader import RecordedRun
from rt.deliver.report.methods import listed, preprocessing, region_line, region_origin, regressed
from rt.study.config import FeedbackSettings
from rt.study.config.kinds import KINDS, PERCENT_CHANGES
from rt.study.feedback.decoder import is_weights_image, read_decoder


def checklist(run: RecordedRun) -> list[tuple[str, str]]:
    """Each item's number and name, and its text. Square brackets mark what only the lab knows."""
    signals = run.settings.feedback
    return [
        ("2a, 2b Control and blinding", _control(run)),
        ("3d Online processing", _processing(run)),
        ("4a Online feature", " ".join(_feature(run, signal) for signal in signals)),
        (
            "4b Reinforcement schedule",
            " ".join([*_blocks(run), *(_schedule(run, s) for s in signals)]),
        ),
        ("4c Modality and content", run.settings.session.display or _NO_DISPLAY),
        ("4d Variables used", _variables(run)),
        ("4e Hardware and software", _equipment(run)),
    ]


_NO_DISPLAY = "[Say what the participant saw or heard. The setting session.display goes here.]"


def _control(run: RecordedRun) -> str:
    if run.settings.sham.blind:
        return (
            "Participants received either their own feedback or feedback yoked, volume for volume, "
            "to another's run. The operator was shown nothing that told the arms apart."
        )
    if any(alarm.code == "sham" for alarm in run.alarms):
        return "The feedback was sham, yoked volume for volume to another run. The operator knew."
    return "The feedback was the participant's own. [Describe any control group or condition.]"


def _processing(run: RecordedRun) -> str:
    settings = run.settings
    n_discarded = sum(row["status"] == "discarded" for row in run.volumes)
    sentences = ["Each volume was analysed as it was exported, with no use of later volumes."]
    sentences += [f"Leading volumes left out: {n_discarded}."] * bool(n_discarded)
    sentences += preprocessing(run)
    if limit_mm := settings.model.censor_fd_mm:
        sentences.append(
            f"Volumes with a framewise displacement over {limit_mm:g} mm gave no value."
        )
    if limit := settings.model.censor_dvars_percent:
        sentences.append(f"Volumes with a DVARS over {limit:g}% gave no value.")
    if settings.preprocess.motion and run.info.get("slice_times") and settings.model.censor_jump_mm:
        sentences.append(
            f"Volumes left damaged by a jump of over {settings.model.censor_jump_mm:g} mm gave no "
            "value."
        )
    for signal in settings.feedback:
        steps = [f"the effect of {regressed(signal)} was regressed out"] if signal.regress else []
        is_modelled = signal.is_denoised and not settings.rules.is_before(3)
        steps += [_denoising(run, signal)] * is_modelled
        if signal.delivery == "trial":
            steps.append(
                "each trial's response was fitted by least squares against the other trials and a "
                f"constant, from {settings.trials.baseline_s:g} s before its onset"
            )
        elif _is_held_against_rest(signal):
            steps.append("each voxel's mean in recent rest was subtracted, with a memory of 40 s")
        elif (signal.is_denoised and not is_modelled) or signal.decoder:
            steps.append(
                "a level, a linear trend and the effect of six motion parameters were removed by "
                "recursive ridge regression with a memory of 128 s"
            )
        steps += ["spikes over 4 SD were replaced by a Kalman filter's prediction"] * signal.despike
        if signal.hold_fd_mm:
            steps.append(
                f"the last value was held while the head moved over {signal.hold_fd_mm:g} mm"
            )
        if (limit := settings.quality.feedback_sd_percent) and (
            signal.is_denoised or signal.decoder
        ):
            steps.append(f"no value was sent for a volume whose noise had an SD over {limit:g}%")
        cleaning = listed(steps) if steps else "no drift or artefact was removed"
        sentences.append(f'For "{signal.name}", {cleaning}.')
    left = ["Slice timing"] + ["distortion"] * (not run.info.get("distortion"))
    has_physio = settings.physio.is_used and not settings.rules.is_before(3)
    if not any("physio" in s.regress or (has_physio and s.is_denoised) for s in settings.feedback):
        left += ["pulse", "breathing"]
    return " ".join([*sentences, f"{listed(left)} {'were' if left[1:] else 'was'} not corrected."])


def _denoising(run: RecordedRun, signal: FeedbackSettings) -> str:
    removed = ["drift", "the effect of six motion parameters and their steps"]
    if signal.roi and signal.kind != "similarity" and run.events:
        removed.append("the noise shared with 300 parcels of the brain around the region")
    removed += ["white matter and CSF signals"] * bool(run.anatomy)
    removed += ["the recorded physiology"] * run.settings.physio.is_used
    return f"a Kalman filter in which each block had its own height removed {listed(removed)}"


def _is_held_against_rest(signal: FeedbackSettings) -> bool:
    """Whether its decoder was trained on distances from rest, and so is not detrended."""
    if not isinstance(signal.decoder, Path) or is_weights_image(signal.decoder):
        return False
    preparation = read_decoder(signal.decoder).preparation
    return preparation is not None and preparation.rest_delay_s is not None


def _feature(run: RecordedRun, signal: FeedbackSettings) -> str:
    sentences = [f'"{signal.name}" was {KINDS[signal.kind].wording}.']
    if signal.decoder:
        origin = region_origin(run, signal.name) or "trained beforehand"
        sentences.append(f"The decoder was {origin}; the class was {signal.target or 'its first'}.")
    elif signal.name in run.regions:
        sentences.append(region_line(run, signal.name).replace("It was", "The region was", 1))
    if signal.minus:
        sentences.append(
            f"The signal of {region_origin(run, f'{signal.name} (minus)')} was subtracted."
        )
    if signal.rois:
        is_timed = signal.kind == "coupling"
        window = f"{signal.window_s:g} s" if is_timed else f"{signal.window_volumes} volumes"
        sentences.append(f"The window was {window}.")
    baseline = listed(list(signal.baseline or ["rest"]))
    if signal.is_denoised and signal.baseline_blocks == 1 and not run.settings.rules.is_before(3):
        sentences += [f"The baseline was the filter's estimate of {baseline}."] * (not signal.rois)
    elif signal.kind in PERCENT_CHANGES and signal.delivery != "trial":
        blocks = "block" if signal.baseline_blocks == 1 else f"{signal.baseline_blocks} blocks"
        sentences.append(
            f"The baseline was the mean of the last {blocks} of "
            f"{baseline}, allowing {signal.delay_s:g} s for the "
            "haemodynamic delay."
        )
    return " ".join(sentences)


def _blocks(run: RecordedRun) -> list[str]:
    durations_s: dict[str, list[float]] = {}
    for event in run.events:
        if event.onset_s < len(run.volumes) * run.tr_s:
            durations_s.setdefault(event.condition, []).append(event.duration_s)
    parts = [
        f'{len(each)} of "{name}" ({statistics.median(each):.3g} s)'
        for name, each in durations_s.items()
    ]
    length = f"A run lasted {len(run.volumes) * run.tr_s:g} s"
    return [f"{length}, with these blocks: {listed(parts)}." if parts else f"{length}."]


def _schedule(run: RecordedRun, signal: FeedbackSettings) -> str:
    steps = [
        {
            "block": "was sent once for each block, as its mean",
            "trial": f"was sent {run.settings.trials.wait_s:g} s after the end of each trial",
            "continuous": f"was sent for every volume, each {run.tr_s:g} s",
        }[signal.delivery]
    ]
    steps += [f"was averaged over {signal.smooth_volumes} volumes"] * (signal.smooth_volumes > 1)
    if signal.scale == "adaptive":
        steps.append(
            "ran from 0 to 1 between the 5th and 95th percentiles of the last five minutes"
        )
    elif isinstance(signal.scale, tuple):
        steps.append("ran from 0 at {:g} to 1 at {:g}".format(*signal.scale))
    for side, level in (("above", signal.trigger_above), ("below", signal.trigger_below)):
        if level is not None:
            steps.append(
                f"fired a trigger {side} {level:g}, at most every {signal.refractory_s:g} s"
            )
    return f'"{signal.name}" {listed(steps)}. [Give the reason for this schedule.]'


def _variables(run: RecordedRun) -> str:
    names = listed([f'"{name}"' for name in run.settings.feedback_columns])
    latencies_ms = column(run.volumes, "latency_ms")
    sentence = (
        f"The task was sent {names}. Each run's feedback.tsv has every value exactly as sent."
    )
    if not np.isfinite(latencies_ms).any():
        return sentence
    return (
        f"{sentence} A value left within a median of {np.nanmedian(latencies_ms):.0f} ms of its "
        "volume's file being noticed, to which the scanner's export adds its own delay."
    )


def _equipment(run: RecordedRun) -> str:
    versions = dict(run.info["versions"])
    sizes = " × ".join(f"{mm:.3g}" for mm in Grid(run.shape, run.affine).voxel_mm)  # noqa: RUF001
    outlets = [str(outlet.protocol) for outlet in run.settings.outlet]
    by = f"ZeroMQ and the {listed(outlets)} protocol" if outlets else "ZeroMQ"
    return (
        f"Volumes of {sizes} mm voxels (TR {run.tr_s:g} s) were read as {run.series.format} and "
        f"analysed by rtfmri {versions.pop('rtfmri')} "
        f"({', '.join(f'{name} {number}' for name, number in versions.items())}), which sent the "
        f"feedback by {by}. [Name the scanner, its coil and sequence, and the task's program.]"
    )
