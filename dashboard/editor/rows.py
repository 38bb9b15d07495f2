"""Which settings the editor offers, and what it calls them. Their kinds come from the schema."""

from collections.abc import Mapping
from typing import NamedTuple


class Row(NamedTuple):
    """`key` is dotted. `hint` stands in an empty field that has no default to show."""

    key: str
    label: str
    hint: str = ""


class Either(NamedTuple):
    """Sets of rows of which only one may be filled in, each under its name."""

    label: str
    ways: Mapping[str, tuple[Row, ...]]


Rows = tuple[Row | Either, ...]

OF_A_RUN: Rows = (
    Row("name", "Name"),
    Row("repeats", "Times it is scanned"),
    Row("input.series", "Scanner's description", "any; or text such as loc*, which picks this run"),
    Row("first_visit_only", "On the first visit only"),
)
SCAN: Rows = (
    Row("input.tr", "TR, s", "from the headers"),
    Row("input.volumes", "Volumes", "until the scan stops"),
    Row("input.discard", "Leading volumes to leave out"),
    Row("preprocess.motion", "Correct motion"),
    Row("preprocess.within_volume", "also within volumes"),
    Row("preprocess.fieldmap", "Field map", "none; an image in Hz; or: scanner"),
    Row("physio.file", "Pulse and breathing", "none; or a recorder's file"),
    Row("preprocess.smooth_fwhm", "Smoothing, mm"),
    Row("model.censor_fd_mm", "Leave out jerks over, mm", "none are left out"),
    Row("rules.edition", "Edition of the methods"),
)
DESIGN: Rows = (
    Either(
        "The task is given as",
        {
            "blocks": (
                Row(
                    "model.blocks.order",
                    "Order of the blocks",
                    "such as: faces, rest, houses, rest",
                ),
                Row("model.blocks.duration_s", "Their lengths, s", "one, or one for each"),
                Row("model.blocks.start_s", "The first begins at, s"),
                Row("model.blocks.repeats", "Cycles", "until the scan stops"),
            ),
            "an events file": (Row("model.events", "Events", "BIDS, FSL, AFNI, SPM and others"),),
            "events from the task script": (
                Row("model.conditions", "Conditions", "such as: hit, miss"),
            ),
        },
    ),
    Row("model.method", "Method"),
    Row("model.hrf", "Response shape"),
)
SIGNAL: Rows = (
    Row("name", "Name"),
    Row("kind", "Kind"),
    Either(
        "The region is",
        {
            "the best voxels of an earlier run": (
                Row("roi.from_run", "Run", "its name in the list"),
                Row("roi.contrast", "Contrast", "the only one"),
                Row("roi.voxels", "Voxels", "100"),
            ),
            "a network of an earlier run": (
                Row("roi.network", "Network"),
                Row("roi.from_run", "Run", "its name in the list"),
                Row("roi.voxels", "Voxels", "its strong ones"),
            ),
            "a mask or an atlas": (
                Row("roi.file", "Image"),
                Row("roi.labels", "Labels", "all that is above zero"),
                Row("roi.space", "Space"),
            ),
            "a sphere": (
                Row("roi.centre_mm", "Centre, mm", "x, y, z"),
                Row("roi.radius_mm", "Radius, mm"),
                Row("roi.space", "Space"),
            ),
        },
    ),
    Either(
        "The decoder is",
        {
            "trained on earlier runs": (
                Row("decoder.from_run", "Runs", "their names in the list"),
                Row("decoder.classes", "Classes", "each condition"),
                Row("decoder.voxels", "Voxels"),
            ),
            "a file from rtfmri train, or an image": (Row("decoder", "File"),),
        },
    ),
    Row("target", "Class that is sent", "the first"),
    Row("rois", "Regions", 'such as: ["left.nii", "right.nii"]'),
    Row("pattern", "Pattern"),
    Row("plugin", "Plugin", "file.py:Class"),
    Row("file", "Table"),
    Row("baseline", "Baseline", "rest"),
    Row("regress", "Regress out", "nothing; or: global, white, csf, physio"),
    Row("smooth_volumes", "Average over, volumes"),
    Row("scale", "Sent as 0 and 1"),
    Row("delivery", "Delivery"),
    Row("hold_fd_mm", "Hold during jerks over, mm", "never"),
)
THRESHOLDS: Rows = (
    Row("inference.method", "Correction"),
    Row("inference.alpha", "Error rate"),
    Row("inference.two_sided", "Show negative effects"),
    Row("inference.least_voxels", "Smallest cluster, voxels"),
    Row("goal.contrast", "Stop for the contrast", "no stopping advice"),
    Row("goal.voxels", "once it has, voxels"),
    Row("quality.usable_fd_mm", "Usable if moved under, mm"),
    Row("session.usable_minutes", "Usable minutes in a session", "no target"),
)
ANATOMY: Rows = (
    Row("anatomy.t1", "T1", "a file, with {participant} for the code; or: scanner"),
    Row("anatomy.mni", "MNI space", "if anything needs it"),
    Row("anatomy.atlas", "Atlas in MNI space"),
)
OUTLET: Rows = (
    Row("protocol", "Protocol"),
    Row("address", "Address", "its usual port on this machine"),
    Row("signals", "Signals", "all"),
    Row("allow", "Who may connect", "needed off this machine"),
    Row("count_discarded", "Count discarded volumes", "true"),
    Row("folder", "Folder for value files", "none; for tbv only"),
)
PORTS: Rows = (
    Row("stream.publish", "Results are published at"),
    Row("stream.control", "Requests are taken at"),
)
