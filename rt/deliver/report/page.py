"""Gathers the report's parts, and fills in the template."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rt.core.arrays import Array
from rt.core.files import replace_file
from rt.deliver.display import series, wording
from rt.deliver.display.brain import Brain, Overlay
from rt.deliver.display.colours import (
    Scale,
    as_grey,
    carpet_picture,
    design_picture,
    region_colours,
    tsnr_as_grey,
)
from rt.deliver.display.connectivity import matrix_of
from rt.deliver.display.underlays import Underlay, anatomical_underlay
from rt.deliver.record.reader import RecordedRun
from rt.deliver.report import charts, feedback, pictures
from rt.deliver.report.methods import methods_paragraph, region_line
from rt.deliver.report.peaks import peak_courses
from rt.deliver.report.verdict import judge, key_figures
from rt.study.regions import core_of

_MOST_PICTURED_CONTRASTS, _MOST_PEAKS, _MOST_ALARMS = 12, 15, 200
_MOST_NAMED_REGRESSORS, _MOST_PICTURED_REGIONS = 40, 8
_FAINT_Z = 2.0


def write_report(run: RecordedRun, path: Path | None = None) -> Path:
    axis = charts.TimeAxis(len(run.volumes), run.tr_s, run.events)
    with ThreadPoolExecutor(1, "pictures") as beside:  # which seldom need the interpreter
        pictured = beside.submit(_of_the_brain, run, axis)
        context = _of_the_run(run, axis)
        for name in ("page", "parts", "run"):
            _templates().get_template(f"{name}.html.j2")
    path = path or run.folder / "report.html"
    return write_page(path, "run.html.j2", context | pictured.result())


def _of_the_run(run: RecordedRun, axis: charts.TimeAxis) -> dict[str, Any]:
    info = run.info
    return {
        "title": wording.run_title(run.folder.resolve().name, info),
        "facts": facts_of(run),
        "verdict": judge(run),
        "figures": key_figures(run),
        "advice": info["advice"],
        "conditions": axis.colours,
        "sections": _sections(run, axis),
        "is_blind": info["blind"],
        "feedback_quality": feedback.quality_rows(run),
        "trials": [] if info["blind"] else _trial_rows(run),
        "matrix": matrix_of(info, run.region_means, run.volumes),
        "has_contrasts": bool(info["contrasts"]),
        "alarms": run.alarms[:_MOST_ALARMS],
        "n_alarms": len(run.alarms),
        "methods": methods_paragraph(run),
        "layout": charts,
    }


def _of_the_brain(run: RecordedRun, axis: charts.TimeAxis) -> dict[str, Any]:
    reference, mask = run.image("reference"), run.image("mask")
    context: dict[str, Any] = {"fits": []}
    if reference is None or mask is None:
        return context
    grey = as_grey(reference)
    brain = Brain(grey, run.affine, run.series.is_oriented, False).with_all_of(mask > 0)
    underlay = Underlay(grey, "")
    if anatomy := run.anatomy:
        for name, score in anatomy.fit.scores.items():
            if edges := anatomical_underlay(name, grey, anatomy.picture):
                sheet = pictures.edge_sheet(brain, edges)
                context["fits"].append((name, score, edges.caption, sheet))
        if run.info["anatomy"]["state"] == "ready":
            underlay = anatomical_underlay("t1", grey, anatomy.picture) or underlay
    if (distorted := run.image("distorted")) is not None:
        context["distortion"] = _distortion(
            run, brain, as_grey(distorted, reference), grey, mask > 0
        )
    regions = {name: core_of(weights) for name, weights in run.regions.items()}
    return context | {
        "contrasts": _contrasts(run, axis, brain, underlay, regions),
        "region_colours": region_colours(regions),
        "regions": [
            (name, region_line(run, name), pictures.region_sheet(brain, underlay, regions, name))
            for name in list(regions)[:_MOST_PICTURED_REGIONS]
        ],
        "patterns": {
            name: _pattern(brain, underlay, pattern, regions)
            for name, pattern in run.patterns.items()
        },
        "tsnr": _tsnr(run, brain, regions),
    }


def write_page(path: Path, template: str, context: dict[str, Any]) -> Path:
    replace_file(path, _templates().get_template(template).render(context).encode(errors="replace"))
    return path


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("rt.deliver.report")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def facts_of(run: RecordedRun) -> list[tuple[str, str]]:
    """The date, the participant, the visit and the study, as far as they are known."""
    facts, started = run.info.get("session") or {}, run.info.get("started")
    saved = datetime.fromtimestamp((run.folder / "volumes.tsv").stat().st_mtime).isoformat()
    lines = {
        "Scanned" if started else "Analysed": wording.date_and_time(started or saved),
        "Participant": facts.get("participant"),
        "Visit": facts.get("participant") and facts.get("visit"),
        "Study": facts.get("study"),
    }
    return [(name, str(value)) for name, value in lines.items() if value]


def _distortion(
    run: RecordedRun, brain: Brain, before: Array, after: Array, mask: Array
) -> dict[str, Any]:
    """Both pictures get the same outline, which shows what has moved."""
    white = run.anatomy.picture("white") if run.anatomy else None
    outline, what = (
        (mask, "corrected brain") if white is None else (white > 127, "T1's white matter")
    )
    sheets = {"Before": before, "After": after}
    return run.info["distortion"] | {
        "outline": what,
        "sheets": {
            n: pictures.edge_sheet(brain, Underlay(grey, "", outline)) for n, grey in sheets.items()
        },
    }


def _tsnr(run: RecordedRun, brain: Brain, regions: pictures.Regions) -> dict[str, Any] | None:
    if (tsnr := run.image("tsnr")) is None or not tsnr.any():
        return None
    shades, white = tsnr_as_grey(tsnr)
    sheet = pictures.mosaic_sheet(brain, Underlay(shades, ""), None, 16, regions)
    return {"sheet": sheet, "white": white}


def _trial_rows(run: RecordedRun) -> list[tuple[str, str, int, str, str]]:
    """For each signal and type of trial: how many have a value, and their mean and SD."""
    rows = []
    for name in run.settings.trial_columns if run.trials else ():
        for condition in dict.fromkeys(str(trial["trial_type"]) for trial in run.trials):
            values = series.column([t for t in run.trials if t["trial_type"] == condition], name)
            if len(values := values[np.isfinite(values)]):
                spread = f"{values.std(ddof=1):.3g}" if len(values) > 1 else ""
                rows.append((name, condition, len(values), f"{values.mean():.3g}", spread))
    return rows


def _pattern(
    brain: Brain, grey: Underlay, pattern: Array, regions: pictures.Regions
) -> dict[str, Any]:
    overlay = Overlay.of_pattern(pattern)
    return {
        "sheet": pictures.mosaic_sheet(brain, grey, overlay, 24, regions),
        "scale": overlay.scale,
    }


def _contrasts(
    run: RecordedRun, axis: charts.TimeAxis, brain: Brain, grey: Underlay, regions: pictures.Regions
) -> list[dict[str, Any]]:
    pictured = list(run.info["maps"])[:_MOST_PICTURED_CONTRASTS]
    courses, parts = peak_courses(run, pictured), []
    for name, summary in run.info["maps"].items():

        def image(kind: str, name: str = name) -> Array:
            return run.map(name, kind).get_fdata(dtype=np.float32)

        part = map_part(summary, brain, grey if name in pictured else None, image, regions)
        part |= {"name": name, "expression": run.info["contrasts"].get(name, name)}
        if name in courses:
            where, signal, fit = courses[name]
            title = f"Time course around the peak, at ({where}) mm in scanner space"
            chart = series.Chart(title, "% change", {"signal": "signal", "fit": "fit"})
            rows = [{"signal": a, "fit": b} for a, b in zip(signal, fit, strict=True)]
            part["course"] = axis.chart(chart, rows, None, has_blocks=True)
        parts.append(part)
    return parts


def map_part(
    summary: dict[str, Any],
    brain: Brain,
    grey: Underlay | None,
    image: Callable[[str], Array],
    regions: pictures.Regions,
) -> dict[str, Any]:
    """What the template's `results` needs. With no underlay, there are no pictures.

    `image` gives the map of a kind. If nothing passes, the picture has the highest z that there is.
    """
    header, rows = wording.peak_table(summary)
    part = {
        "threshold": wording.threshold_line(summary),
        "validity": wording.validity_sentence(summary),
        "none_passes": wording.none_passes(summary),
        "set_level": wording.set_level_line(summary),
        "header": header,
        "rows": rows[:_MOST_PEAKS],
        "has_more": len(rows) > _MOST_PEAKS,
        "is_faint": not summary["n_voxels"],
    }
    if grey is None:
        return part
    z, low = image("thresholded" if summary["n_voxels"] else "z"), summary["threshold_z"]
    if not summary["n_voxels"]:
        heights = np.abs(z) if summary["two_sided"] else z
        low = min(_FAINT_Z, max(float(heights.max()), 0) / 2)
        z = z * (heights >= low)
    overlay = Overlay(z, z, z != 0, Scale.of(z[z != 0], low))
    signs = (-1, 1) if summary["two_sided"] else (1,)
    glass = [pictures.glass_sheet(brain, grey, overlay, regions)] if summary["n_voxels"] else []
    return part | {
        "sheets": [*glass, pictures.mosaic_sheet(brain, grey, overlay, 36, regions)],
        "scale": overlay.scale,
        "bars": {sign: pictures.data_uri(overlay.scale.bar(sign)) for sign in signs},
    }


def _sections(run: RecordedRun, axis: charts.TimeAxis) -> dict[str, list[charts.Figure]]:
    rows = [row | quality for row, quality in zip(run.volumes, run.quality, strict=False)]

    def drawn(
        *wanted: series.Chart, of: series.Rows = rows, has_blocks: bool = False
    ) -> list[charts.Figure]:
        figures = (axis.chart(c, of, run.info["limits"].get(c.limit), has_blocks) for c in wanted)
        return list(filter(None, figures))

    signals = {} if run.info["blind"] else run.info["feedback"]
    feedback = [series.feedback_chart(name, facts) for name, facts in signals.items()]
    carpet, design = [], []
    if np.isfinite(run.carpet).any():
        picture = pictures.data_uri(carpet_picture(run.carpet))
        carpet = [
            axis.picture(
                "Carpet: sampled voxels, from dark tissue down to bright", "voxel", picture, 170
            )
        ]
    if names := list(run.design):
        picture = pictures.data_uri(design_picture(np.column_stack(list(run.design.values()))))
        named = names if len(names) <= _MOST_NAMED_REGRESSORS else []
        unit, height = "" if named else "regressor", 15 * min(len(names), _MOST_NAMED_REGRESSORS)
        design = [
            axis.picture(
                "Regressors, each from its least (dark) to its most", unit, picture, height, named
            )
        ]
    return {
        "Feedback": drawn(*feedback, of=run.feedback, has_blocks=True),
        "Motion": drawn(series.TRANSLATION, series.ROTATION, series.DISPLACEMENT, has_blocks=True),
        "Signal": carpet + drawn(series.DVARS, series.GLOBAL, series.SNR, series.ARTEFACTS),
        **({"Pulse and breathing": drawn(series.RATES, has_blocks=True)} if run.physio else {}),
        "Design": design,
        "Latency": drawn(series.LATENCY),
    }
