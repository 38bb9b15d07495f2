"""What the operator is shown of the next run before it begins."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rt.acquire.structural import read_t1
from rt.analyse.checks import check_study, likely_volumes
from rt.core.alarm import Alarm
from rt.core.errors import SettingsError
from rt.deliver.report.pictures import region_picture
from rt.deliver.stream.replies import pack_array
from rt.engine.session.maker import Maker
from rt.engine.session.personal import Order, Personal, personalised
from rt.study.design.events import as_row
from rt.study.entries import fixed_t1
from rt.study.labels import in_words, labelled_regions
from rt.study.regions import as_mask, read_region
from rt.study.study import ASSUMED_TR_S
from rt.study.userfiles.images import Image

_MOST_EVENTS, _MOST_PICTURES = 600, 4


@dataclass(frozen=True)
class Outlook:
    """`news` is said once. `shown` has plain JSON values, and `drawn` those that are large."""

    personal: Personal
    news: list[Alarm]
    problems: list[Alarm]
    shown: dict[str, Any]
    drawn: dict[str, Any]


def outlook_on(order: Order, maker: Maker) -> Outlook:
    """It waits for what is being made, and reads files."""
    personal = personalised(order, maker, lambda: None)
    study, news = personal.study, list(personal.alarms)
    settings, given = study.settings, study.settings.input
    if isinstance(t1 := settings.anatomy.t1, Path) and not fixed_t1(order.study.settings):
        try:
            read_t1(t1)
        except SettingsError as error:
            news.append(Alarm("no_t1", f"This participant's T1 cannot be used. {error}", "error"))
    news += notices(personal)
    regions = {name: in_words(each) for name, each in labelled_regions(settings).items()}
    regions |= {s.name: s.decoder.name for s in settings.feedback if isinstance(s.decoder, Path)}
    tr_s = given.tr or ASSUMED_TR_S
    length_s = (given.volumes or likely_volumes(study, tr_s)) * tr_s
    events = [event for event in study.timed(tr_s).events if event.onset_s < length_s]
    shown = {
        "tr": given.tr,
        "volumes": given.volumes,
        "discard": given.discard,
        "length_s": length_s,
        "conditions": study.conditions,
        "signals": {signal.name: signal.kind for signal in settings.feedback},
        "regions": regions | {name: made.description for name, made in personal.made.items()},
    }
    drawn = {
        "events": [as_row(e) for e in events[:_MOST_EVENTS]],
        "regions": _drawn(personal),
    }
    problems = [alarm for alarm in (*news, *check_study(study)) if alarm.level != "info"]
    return Outlook(personal, news, problems, shown, drawn)


def notices(personal: Personal) -> list[Alarm]:
    """What has been made from earlier runs, in words."""
    return [
        Alarm(
            "made",
            f'"{name}" is {made.description}. {made.doubt}'.strip(),
            "warning" if made.doubt else "info",
        )
        for name, made in personal.made.items()
    ]


def as_problems(alarms: list[Alarm]) -> list[dict[str, Any]]:
    """As plain JSON values, the gravest first."""
    return [asdict(a) for a in sorted(dict.fromkeys(alarms), key=lambda a: a.level != "error")]


def _drawn(personal: Personal) -> dict[str, Any]:
    """Each region that knows its own run: a picture, and its voxels there."""
    images: dict[str, Image] = {
        plan.settings.name: plan.decoder.weight_images()[0]
        for plan in personal.study.feedback
        if plan.decoder
    }
    for name, region in labelled_regions(personal.study.settings).items():
        if region.file and region.space == "native" and (mask := as_mask(read_region(region))):
            images[name] = mask.image
    drawn: dict[str, Any] = {}
    for name, image in images.items():
        if image.reference and len(drawn) < _MOST_PICTURES:
            inside = image.reference.grid.resample(image.voxels != 0, image.affine) >= 0.5
            source = personal.sources.get(name)
            drawn[name] = {
                "picture": region_picture(image.reference, inside),
                "run": source.folder.name if source else None,
                "voxels": pack_array(inside, "u1"),
            }
    return drawn
