"""A paragraph that says what was done, to start a paper's methods from."""

from collections import Counter

import numpy as np
from scipy import ndimage

from rt.core.geometry import Grid
from rt.deliver.display.wording import position, voxels
from rt.deliver.record.reader import RecordedRun
from rt.study.config import FeedbackSettings, Settings
from rt.study.config.kinds import KINDS
from rt.study.labels import in_words, labelled_regions
from rt.study.regions import core_of

_MODELS = {
    "glm": "a general linear model",
    "cca": "canonical correlation analysis with {cca_weights} weights on oriented spatial filters",
    "correlation": "partial correlation",
    "percent_change": "a general linear model, expressed as percent signal change",
    "subtraction": "subtraction of block means",
    "ttest": "a two-sample t test",
    "serial_t": "serial t tests",
    "anova": "an analysis of variance over the task's cycle",
}
_OF_THE_BODY = {
    "cardiac": "cardiac RETROICOR terms",
    "respiratory": "respiratory RETROICOR terms with the belt's trace",
    "heart_rate": "the response to heart rate",
    "breathing_volume": "the response to breathing volume",
}
_REGRESSED = {
    "global": "the global signal",
    "white": "the white-matter mean",
    "csf": "the CSF mean",
    "physio": "pulse and breathing",
}


def methods_paragraph(run: RecordedRun) -> str:
    settings, counts = run.settings, Counter(row["status"] for row in run.volumes)
    sizes = " × ".join(f"{mm:.3g}" for mm in Grid(run.shape, run.affine).voxel_mm)  # noqa: RUF001
    matrix = " × ".join(map(str, run.shape))  # noqa: RUF001
    left_out = [f"{counts[s]} {s}" for s in ("discarded", "censored", "missing") if counts[s]]
    sentences = [
        f"{len(run.volumes)} volumes ({matrix} voxels of {sizes} mm, TR {run.tr_s:g} s"
        f"{''.join(f'; {each}' for each in left_out)}) were analysed incrementally with rtfmri "
        f"{run.info['versions']['rtfmri']} (edition {settings.rules.edition}).",
        *preprocessing(run),
        *(_model(settings, run) if run.info["contrasts"] else ()),
        *(_feedback_sentence(signal, settings) for signal in settings.feedback),
    ]
    if (anatomy := run.info["anatomy"]) and anatomy["state"] == "ready":
        source = "The EPI was normalised"
        if "coregistration" in anatomy["scores"]:
            source = (
                "The EPI was coregistered by mutual information to the T1, which was normalised"
            )
        how = "by an affine fit and diffeomorphic demons (SimpleITK)"
        sentences.append(
            f"{source} to the ICBM 152 template {how}. Statistics stayed in native space."
        )
    if settings.sham.blind:
        sentences.append("The operator was blind to whether the feedback was real or yoked.")
    elif any(alarm.code == "sham" for alarm in run.alarms):
        sentences.append("The feedback was sham, yoked to another run.")
    return " ".join(sentences)


def region_line(run: RecordedRun, name: str) -> str:
    """What one of the run's regions is, and how large it was there."""
    weights, grid = run.regions[name], Grid(run.shape, run.affine)
    count = int(np.count_nonzero(core_of(weights)))
    centre_mm = grid.to_world(np.array(ndimage.center_of_mass(weights)))
    size = f"{voxels(count)} ({count * grid.voxel_mm.prod() / 1000:.1f} ml)"
    line = f"In this run it had {size}, centred at ({position(centre_mm)}) mm in scanner space."
    origin = region_origin(run, name)
    return f"It was {origin}. {line}" if origin else line


def region_origin(run: RecordedRun, name: str) -> str | None:
    """How the region or decoder of that name was defined. A mask's own name is not recorded."""
    if made := ((run.info.get("session") or {}).get("made") or {}).get(name):
        return str(made)
    if (region := labelled_regions(run.settings).get(name)) is None:
        return None
    space = "MNI" if region.space == "mni" else "scanner"
    return f"a mask in {space} space" if region.file else in_words(region)


def _echoes(run: RecordedRun) -> list[str]:
    if len(run.echo_times_s) < 2:
        return []
    times = listed([f"{1000 * time_s:.4g}" for time_s in run.echo_times_s.values()])
    motion = ", and motion was estimated from the first echo" * run.settings.preprocess.motion
    return [
        f"Echoes at {times} ms were combined with weights of TE exp(-TE / T2*) (Posse et al., "
        f"1999). T2* was fitted to the median of the first three steady volumes{motion}."
    ]


def preprocessing(run: RecordedRun) -> list[str]:
    """Sentences on what was done to each volume, unless nothing was."""
    chosen = run.settings.preprocess
    steps = ["rigidly realigned to the first kept volume"] * chosen.motion
    is_by_slice = chosen.within_volume and all(a.code != "within_volume_off" for a in run.alarms)
    steps += ["corrected for movement between its slices"] * is_by_slice
    steps += ["corrected for distortion with a field map"] * bool(run.info.get("distortion"))
    steps += [f"smoothed with a Gaussian of {chosen.smooth_fwhm:g} mm FWHM"] * bool(
        chosen.smooth_fwhm
    )
    steps += ["scaled to a mean of 100"] * chosen.scale_global
    return [f"Each was {listed(steps)}."] * bool(steps) + _echoes(run)


def _model(settings: Settings, run: RecordedRun) -> list[str]:
    model = settings.model
    drift = {
        "spline": f"cubic splines for drift slower than {model.high_pass_s:g} s",
        "cosine": f"a {model.high_pass_s:g} s cosine high-pass",
        "polynomial": f"a polynomial of order {model.drift_order} for drift",
    }
    confounds = {"motion": "six motion parameters", "motion24": "24 motion regressors"}
    confounds = (confounds if settings.preprocess.motion else {}) | _REGRESSED
    terms = [f'the "{model.hrf}" response to each condition', drift.get(model.drift)]
    terms += [
        *map(confounds.get, model.confounds),
        *(f'the mean of "{n}"' for n in model.confound_masks),
    ]
    terms += [
        _OF_THE_BODY[name]
        for name in settings.physio.regressors
        if settings.physio.is_used and settings.physio.model
    ]
    terms += ["further supplied regressors"] * bool(model.regressors)
    noise = {
        "adaptive": "Noisy volumes were given less weight, and each voxel's noise was whitened by "
        "an autoregressive filter chosen from its residuals.",
        "ar1": "Noise was modelled as AR(1) in each voxel.",
        "ols": "Noise was taken to be white.",
        "smooth": f"Data and design were smoothed in time by {model.temporal_fwhm_s:g} s.",
    }[model.noise]
    method = _MODELS[model.method].format(cca_weights=model.cca_weights)
    sentences = [
        f"Maps came from {method}, with {listed([t for t in terms if t])}.",
        noise,
    ]
    if run.info["slice_times"] and model.slice_timing == "model":
        sentences.append("The design was sampled at each slice's own time.")
    if model.window_volumes or model.forgetting < 1:
        memory = (
            f"the last {model.window_volumes} volumes"
            if model.window_volumes
            else "a fading memory"
        )
        sentences.append(f"The fit had {memory}.")
    if settings.inference.holds_on_real_noise:
        sentences.append("The threshold was calibrated by fitting surrogate designs to this run.")
    tails = "two-sided" if settings.inference.two_sided and model.method != "cca" else "one-sided"
    return [*sentences, f"Maps were thresholded at {run.info['threshold']} ({tails} for t tests)."]


def _feedback_sentence(signal: FeedbackSettings, settings: Settings) -> str:
    """A signal's kind and shaping, in short."""
    steps = [f"with {regressed(signal)} regressed out"] if signal.regress else []
    is_modelled = signal.is_denoised and not settings.rules.is_before(3)
    steps += ["cleaned by a Kalman filter with a height for each block"] * is_modelled
    steps += ["despiked"] * signal.despike
    steps += [f"averaged over {signal.smooth_volumes} volumes"] * (signal.smooth_volumes > 1)
    steps += ["scaled to between 0 and 1"] * (signal.scale != "none")
    steps += [f"delivered once for each {signal.delivery}"] * (signal.delivery != "continuous")
    what = KINDS[signal.kind].wording
    return f'Feedback "{signal.name}" was {what}{f", {listed(steps)}" if steps else ""}.'


def regressed(signal: FeedbackSettings) -> str:
    """What is regressed out of a signal that has a guard."""
    return listed([_REGRESSED[name] for name in signal.regress])


def listed(parts: list[str]) -> str:
    """Joined by commas, and the last by "and"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
