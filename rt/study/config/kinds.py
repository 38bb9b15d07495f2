"""The kinds of feedback signal. A new one is a line here and a file in analyse/feedback/kinds."""

from typing import NamedTuple


class Kind(NamedTuple):
    """What the settings, the displays and the report need to know of a kind.

    `keys` are the one that it needs, then the others that only some kinds take. `wording` ends
    "The feedback was ...". Displays span `usual_range`, and label it with `unit`. One that
    `has_trials` can be delivered by the trial. One that `is_screened` passes over the volumes
    in which the whole brain is jolted, having no uncertainty in percent of its own to go by.
    One that `is_denoised` has drift and noise removed unless `detrend` is false.
    """

    keys: str
    wording: str = "the study's own signal"
    usual_range: tuple[float, float] | None = None
    unit: str = "value"
    has_trials: bool = True
    is_screened: bool = False
    is_denoised: bool = False


RECORDED = "recorded"  # read from a table, so it has no file among those that are computed
PERCENT_CHANGES = ("percent_change", "t2star")  # of intensity, and of T2*
KINDS = {
    "mean": Kind("roi minus detrend despike", "the mean of a region"),
    "percent_change": Kind(
        "roi minus detrend despike baseline_blocks",
        "a region's percent change from baseline",
        (-2.0, 2.0),
        "%",
        is_denoised=True,
    ),
    "t2star": Kind(
        "roi minus detrend despike baseline_blocks",
        "a region's percent change in T2*, fitted to the echoes of each volume",
        (-3.0, 3.0),
        "%",
        is_denoised=True,
    ),
    "z": Kind("roi minus despike", "a region's activation z", (-4.0, 4.0), "z", is_denoised=True),
    "connectivity": Kind(
        "rois detrend despike window_volumes",
        "the windowed correlation of two regions",
        (-1.0, 1.0),
        "r",
        has_trials=False,
        is_screened=True,
        is_denoised=True,
    ),
    "coupling": Kind(
        "rois detrend despike window_s",
        "how much better one region foretold another than the reverse",
        (-0.5, 0.5),
        "r²",
        has_trials=False,
        is_screened=True,
        is_denoised=True,
    ),
    "similarity": Kind(
        "pattern roi despike",
        "the similarity to a pattern",
        (-1.0, 1.0),
        "r",
        is_screened=True,
        is_denoised=True,
    ),
    "decoder": Kind(
        "decoder target intercept log_odds despike",
        "a linear decoder's class probability",
        (0.0, 1.0),
        is_screened=True,
    ),
    "plugin": Kind("plugin roi options timeout_ms", has_trials=False),
    RECORDED: Kind("file"),
}
