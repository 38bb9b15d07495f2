"""Whether the run can be used, and the figures that say so."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rt.core.alarm import standing
from rt.deliver.display.series import column
from rt.deliver.display.wording import clock
from rt.deliver.record.reader import RecordedRun

_POOR_SHARE, _GOOD_SHARE = 0.5, 0.8  # of volumes usable
_OF_THE_END = ("run_short", "not_estimable")
# The timing, the design or a region may be wrong, so the maps and the feedback may be.
_IN_THEIR_OWN_WORDS = {
    *("tr_differs", "tr_guessed", "length_differs", "extra_volumes", "first_volume_guessed"),
    *("design_collinear", "events_in_ms", "events_doubtful", "events_set_aside", "event_late"),
    *("design_too_long", "tr_clocks", "series_doubtful", "feedback_follows", "fieldmap_differs"),
    *("orientation_unknown", "region_partial", "region_space", "volume_incomplete"),
}
_CONCERNS = {
    "motion_jump": "the head jumped",
    "moved_within": "the head moved within volumes",
    "jump_censored": "jumps of the head spoilt volumes",
    "physio_lost": "pulse or breathing was not received",
    "physio_loose": "a pulse or breathing sensor was loose",
    "head_displaced": "the head strayed far from where it began",
    "task_motion": "the head moved in time with the task",
    "spike": "slices had spikes",
    "ghost": "there was a strong ghost",
    "not_steady": "the first volumes were not at steady state",
    "low_tsnr": "tSNR was low",
    "low_snr": "SNR was low",
    "signal_jump": "the whole brain's signal jumped",
    "high_dvars": "images changed abruptly",
    "run_short": "the run ended early",
    "not_estimable": "a contrast could not be estimated",
}


@dataclass(frozen=True)
class Verdict:
    grade: str  # "good", "check" or "poor"
    headline: str
    reasons: list[str]


def judge(run: RecordedRun) -> Verdict:
    counts = Counter(row["status"] for row in run.volumes)
    n_kept = len(run.volumes) - counts["discarded"]
    share = column(run.quality, "usable").sum() / max(n_kept, 1)
    codes = _count_concerns(run)
    faults = {
        alarm.code: alarm.message
        for alarm in standing(run.alarms)
        if alarm.level == "error"
        or (alarm.level == "warning" and alarm.code in _IN_THEIR_OWN_WORDS)
    }
    faults.pop("volume_missing", None)
    if any(alarm.code == "tr_confirmed" for alarm in run.alarms):
        faults.pop("tr_differs", None)
    reasons = [f"Only {share:.0%} of the volumes are usable."] * bool(share < _GOOD_SHARE)
    reasons += ["The run was interrupted."] * (run.status != "complete")
    reasons += [f"Missing volumes: {counts['missing']}."] * bool(counts["missing"])
    reasons += [
        f"{text[0].upper() + text[1:] if text[1].islower() else text}"
        f"{f' ({codes[code]} times)' if codes[code] > 1 else ''}."
        for code, text in _CONCERNS.items()
        if codes[code]
    ]
    reasons += [] if "design_too_long" in faults else _design_cut_off(run)
    reasons += faults.values()
    if share < _POOR_SHARE or "analysis_failed" in codes:
        return Verdict("poor", "Poor: consider repeating this run", reasons)
    if reasons:
        return Verdict("check", "Check before use", reasons)
    return Verdict("good", "Good", [f"Every volume arrived, and {share:.0%} are usable."])


def _count_concerns(run: RecordedRun) -> Counter[str]:
    # What was said at the end of a run no longer holds once it has gone on.
    alarms = standing(run.alarms)
    went_on = max((at for at, alarm in enumerate(alarms) if alarm.code == "resumed"), default=0)
    codes = Counter(
        alarm.code
        for at, alarm in enumerate(alarms)
        if alarm.level != "info" and (at >= went_on or alarm.code not in _OF_THE_END)
    )
    if codes["motion_jump"]:  # a burst counts once, however often it got worse
        is_jump = ["motion_jump" in str(row["problems"]) for row in run.quality]
        codes["motion_jump"] = max(
            sum(now and not was for was, now in pairwise([False, *is_jump])), 1
        )
    return codes


def _design_cut_off(run: RecordedRun) -> list[str]:
    """With no planned length, only the events tell that a run was cut short."""
    modelled = run.settings.model.conditions
    planned = [e for e in run.events if e.known_from is None and e.condition in modelled]
    n_late = sum(event.onset_s > len(run.volumes) * run.tr_s for event in planned)
    return [f"{n_late} of the {len(planned)} events come after the run's end."] * bool(n_late)


def key_figures(run: RecordedRun) -> list[tuple[str, str]]:
    """Each as its value and what it is."""
    figures = [(str(len(run.volumes)), f"volumes, {clock(len(run.volumes) * run.tr_s)}")]
    for rows, key, summary, pattern, name in (
        (run.quality, "usable_minutes", np.max, "{:.1f} min", "usable"),
        (run.volumes, "framewise_displacement", np.mean, "{:.2f} mm", "mean FD"),
        (run.volumes, "framewise_displacement", np.max, "{:.2f} mm", "largest FD"),
        (run.quality[-20:], "tsnr", lambda values: values[-1], "{:.0f}", "median tSNR"),
        (run.quality, "ghost_percent", np.median, "{:.1f}%", "ghost"),
        (run.volumes, "latency_ms", np.median, "{:.0f} ms", "median latency"),
    ):
        values = column(rows, key)
        if np.isfinite(values).any():
            figures.append((pattern.format(summary(values[np.isfinite(values)])), name))
    return figures
