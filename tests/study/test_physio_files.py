import gzip
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rt.core.errors import SettingsError
from rt.study.config import PhysioSettings
from rt.study.physio import reading
from rt.study.physio.reading import read_recording, read_recordings
from tests.support.cleaning import traces_of

ROWS = [(k / 50, 100.5 + k % 7, 20.25 + k % 5) for k in range(100)]


def table(separator="\t", mark=".", header=("time", "pulse", "resp")):
    lines = [header, *([f"{v:g}".replace(".", mark) for v in row] for row in ROWS)]
    return "\n".join(separator.join(line) for line in lines) + "\n"


@pytest.mark.parametrize("name", ["bids", "bids-separate"])
def test_bids_is_on_the_runs_clock_and_brings_its_other_sensor(real, name):
    paths = sorted((real("physio") / name).glob("*.gz"))
    traces = traces_of(paths[0])
    for path in paths:
        facts, values = (
            json.loads(path.with_suffix("").with_suffix(".json").read_text("utf-8")),
            np.genfromtxt(path),
        )
        for column, sensor in enumerate(facts["Columns"][:-1]):
            np.testing.assert_array_equal(traces[sensor].values, values[:, column])
            expected_s = facts["StartTime"] + np.arange(len(values)) / facts["SamplingFrequency"]
            np.testing.assert_allclose(traces[sensor].times_s, expected_s)


@pytest.mark.parametrize("sensor", ["cardiac", "respiratory"])
def test_cmrr_in_dicom_equals_its_conversion(real, sensor):
    folder = real("physio") / "cmrr-dicom"
    trace, expected = (
        traces_of(folder / "samplePhysioCMRR.dcm")[sensor],
        np.genfromtxt(folder / f"dcm_{sensor}.tsv")[:, 0],
    )
    facts = json.loads((folder / f"dcm_{sensor}.json").read_text("utf-8"))
    np.testing.assert_array_equal(trace.values, expected[np.isfinite(expected)])
    times_s = (
        facts["StartTime"] + np.flatnonzero(np.isfinite(expected)) / facts["SamplingFrequency"]
    )
    np.testing.assert_allclose(trace.times_s, times_s, atol=0.011)


@pytest.mark.parametrize(
    ("log", "converted", "n_before", "rate_hz", "start_s"),
    [
        # These conversions lack the samples before the log's second note, which its times span.
        ("VE11C.puls", "VE11C_cardiac", 205, 400, 39008.572),
        ("VE11C.resp", "VE11C_respiratory", 205, 400, 38973.660),
        ("VB15A.resp", "VB15A_respiratory", 0, 50, 57335.095),
        ("VBX.puls", "VBX_cardiac", 0, 50, 47029.710),
    ],
)
def test_pmu_logs_equal_their_conversions(real, log, converted, n_before, rate_hz, start_s):
    folder = real("physio") / "siemens-pmu"
    trace, expected = (
        traces_of(folder / f"sample_{log}")[converted.split("_")[1]],
        np.loadtxt(folder / f"pmu_{converted}.tsv"),
    )
    np.testing.assert_array_equal(trace.values[n_before : n_before + len(expected)], expected)
    assert trace.times_s[0] == pytest.approx(start_s)
    assert 1 / np.diff(trace.times_s).mean() == pytest.approx(rate_hz, rel=1e-3)


def test_every_sample_is_read(real):
    paths = [p for p in real("physio").glob("*/*") if p.suffix not in (".json", ".tsv")]
    assert len(paths) >= 20
    for path in paths:
        assert "cardiac" in traces_of(path)


def test_each_format_finds_the_start_of_its_run(real):
    def origin_s(pattern, tr_s=2.0, n_volumes=None, of_day_s=None):
        path = min(real("physio").glob(pattern))
        return read_recording(path, PhysioSettings()).origin_s(tr_s, n_volumes, of_day_s)

    assert origin_s("ge/ECG*19", 1.925, 434) == pytest.approx(33815 / 40 - 1.925 * 434)
    assert origin_s("ge/ECG*19") == 30
    assert origin_s("*/*VB15A.puls", of_day_s=58_000) == 58_000
    assert origin_s("cmrr-logs/*PULS.log", 0.995) == 0
    assert 0 <= origin_s("*/*.acq") < 5
    for cause, arguments in {
        "a TR of 0.995 s, not 2 s": ("cmrr-logs/*PULS.log",),
        "not of this run": ("*/*VB15A.puls", 2, 100, 70_000),
        "no time of day": ("*/*VB15A.puls",),
    }.items():
        with pytest.raises(SettingsError, match=cause):
            origin_s(*arguments)


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table(",").replace("\n", "\r\n").encode("utf-8-sig"),
        table(";", ",").encode("utf-16"),
        ("Recorded today\n\n" + table(" ", header=("Time", "PPG", "Belt")) + "\n\n").encode(),
        table(",").replace("\n0.5,", "\n,,\n0.5,").replace("100.5", '"100.5"').encode(),
        gzip.compress(table().encode()),
    ],
    ids=["plain", "csv", "european", "titled", "quoted", "gzipped"],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    traces = traces_of(tmp_path / "a.csv", start_s=-1)
    found = [traces["cardiac"].times_s + 1, traces["cardiac"].values, traces["respiratory"].values]
    np.testing.assert_allclose(np.transpose(found), ROWS, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "step"),
    [
        ("Time (ms),pulse", 60),
        ("Time (min),pulse", 0.001),
        ("time [µs],pulse", 60_000),
        ("time,pulse\nms,mV", 60),
    ],
)
def test_times_are_in_the_unit_that_the_table_states(tmp_path, header, step):
    rows = "".join(f"\n{k * step:g},{k % 3}" for k in range(10))
    (tmp_path / "a.csv").write_text(header + rows, "utf-8")
    times_s = traces_of(tmp_path / "a.csv", start_s=0)["cardiac"].times_s
    np.testing.assert_allclose(times_s, 0.06 * np.arange(10))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no samples"),
        ("1\t2\n3\t4\n", "Nothing names the columns"),
        ("skin\tlight\n1\t2\n", "No column"),
        ("pulse\tresp\n1\t2\n", "Set physio.rate_hz"),
        (table().replace("1.98", "0.1"), "go backwards"),
        (table().replace("1.98\t101.5", "1.98\thigh"), 'line 101: column2 "high" is not a number'),
    ],
    ids=range(6),
)
def test_a_bad_table_is_named(tmp_path, content, cause):
    (tmp_path / "a.tsv").write_text(content)
    recordings, (alarm,) = read_recordings(PhysioSettings(file=(tmp_path / "a.tsv",)))
    assert not recordings
    assert cause in alarm.message


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_PHYSIO_BYTES", 2**20)
    (tmp_path / "a.tsv.gz").write_bytes(gzip.compress(b"1\n" * 2**22))
    with pytest.raises(SettingsError, match="over the limit of 1 MiB"):
        read_recording(tmp_path / "a.tsv.gz", PhysioSettings())


@given(
    st.sampled_from(["*/*VBX.puls", "cmrr-dicom/*PULS.log", "*/*CMRR.dcm", "bids/*.gz"]), st.data()
)
def test_a_damaged_file_is_read_or_named(real, tmp_path, pattern, data):
    path = min(real("physio").glob(pattern))
    raw = bytearray(path.read_bytes()[: data.draw(st.integers(1, 160_000))])
    for at in data.draw(st.lists(st.integers(0, len(raw) - 1), max_size=4)):
        raw[at] = data.draw(st.integers(0, 255))
    (tmp_path / path.name).write_bytes(raw)
    recordings, alarms = read_recordings(PhysioSettings(file=(tmp_path / path.name,)))
    assert recordings or path.name in alarms[0].message
