import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rt import Event, SettingsError
from rt.core.limits import MAX_EVENTS
from rt.study.design.files.reading import read_events
from rt.study.design.supplied import read_supplied
from rt.study.study import load_study
from tests.support.images import settings_with

CLEAN = "onset\tduration\ttrial_type\n12.028\t15.5\tvisage é\n40\t0\thouse\n"
EXPECTED = [Event(12.028, 15.5, "visage é"), Event(40, 0, "house")]


def read(content, reader=read_events):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.tsv")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path)


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    separator=st.sampled_from(["\t", ",", ";", ", ", " ; ", "|"]),
    title=st.sampled_from(["", "Localiser, run 1\n", "sep=;\n", "# exported 2026\n\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    has_decimal_commas=st.booleans(),
    is_quoted=st.booleans(),
    tail=st.sampled_from(["", "\t\t\n", "  \n"]),
)
def test_a_table_as_people_save_it_reads_like_a_clean_one(
    encoding, line_end, separator, title, case, has_decimal_commas, is_quoted, tail
):
    header, body = CLEAN.split("\n", 1)
    if has_decimal_commas and ("," not in separator or is_quoted):
        body = body.replace(".", ",")
    lines = [line.split("\t") for line in f"{case(header)}\n{body}".splitlines()]
    text = "\n".join(separator.join(f'"{c}"' if is_quoted else c for c in line) for line in lines)
    text = f"{title}{text}\n{tail.replace(chr(9), separator)}".replace("\n", line_end)
    assert read(text.encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("onset\tduration\ttrial_type", "Onset (s)\tDuration [sec]\tTrialType"),
        CLEAN.replace("onset\tduration\ttrial_type", "onsets\tdurations\tCondition"),
        CLEAN.replace("trial_type", "trial_typ"),
        CLEAN.replace("trial_type", "picture"),
        CLEAN.replace("trial_type\n", "trial_type\ns\t(s)\t\n"),
        CLEAN.replace("trial_type\n", "trial_type\n-\t-\t\n"),
        CLEAN + "52.028\t15.5\tTotal\n",
        "onset (ms)\tduration\ttrial_type\n12,028.0\t15500\tvisage é\n40.000,0\t0\thouse\n",
        "Onset of each block\n" + CLEAN,
        ",onset,duration,trial_type\n0,12.028,15.5,visage é\n1,40,0,house\n",
        '"onset" "duration" "trial_type"\n"1" 12.028 15.5 "visage é"\n"2" 40 0 "house"\n',
        "onset;duration;picture;Remarks\n12.028;15.5;visage é;late, again\n40;0;house;\n",
        "onset_ms,duration_ms,trial_type\n12028,15500,visage é\n40000,0,house\n",
        "onset,duration,trial_type\nms,s,\n12028,15.5,visage é\n40000,0,house\n",
        "onset,duration,trial_type\n12028,15500,visage é\n40000,0,house\n",
        "onset_ms,offset_ms,trial_type\n12028,27528,visage é\n40000,40000,house\n",
        "onset,offset,trial_type\n12.028,27.528,visage é\n40,40,house\n",
    ],
)
def test_headings_and_extras_as_labs_have_them(content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("40", "1:30"), 'line 3: onset "1:30" is not a number of seconds. Write 90.'),
        ("onset_s,offset_ms\n12,15000\n", "give onsets and offsets in the same unit"),
        (CLEAN.replace("15.5", "-2"), "line 2: duration -2 is not 0 or more seconds"),
        (CLEAN.replace("15.5", "n/a"), "line 2: duration is missing. Write 0"),
        (CLEAN.replace("40", "inf"), 'onset "inf" is not a number'),
        (CLEAN.replace("duration", "duraton"), 'no column "duration". Did you mean "duraton"'),
        (CLEAN.replace("onset", "onset (min)"), "is in minutes"),
        (CLEAN.replace("house", "Visage é"), "Use one spelling"),
        (CLEAN.replace("house", "house\t7"), "line 3: 4 values, but line 1 has 3"),
        (CLEAN.replace("\thouse", ""), "line 3: trial_type is empty"),
        (CLEAN.replace("12.028", "12,028"), 'onset "12,028" could be 12.028 or 12028'),
        (CLEAN.replace("visage", '"visage'), "quotation mark"),
        (CLEAN.encode() + "1\t1\té".encode("cp1252"), "line 4: byte 0xE9 is not Unicode text"),
        (CLEAN.replace("40", "\u201340").encode("cp1252"), "is not a number of seconds"),
        (CLEAN.replace("visage é", "лицо").encode("cp1251"), "its code page is unknown"),
        (b"PK\x03\x04 a workbook", "is a spreadsheet"),
        ("", "is not an events file"),
        ("onset\tduration\n", "has no events"),
        ("onset\tduration\n" + "1\t1\n" * (MAX_EVENTS + 1), "more than the limit"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_malformed_or_ambiguous_table_is_refused_with_its_cause(content, message):
    with pytest.raises(SettingsError) as refusal:
        read(content)
    assert message in str(refusal.value)


@given(content=st.text('onset\tduration_ly,;"\n\r 0123.-e#', max_size=80) | st.binary(max_size=60))
def test_any_content_gives_events_or_a_settings_error(content):
    for text in (content, "onset\tduration\n" + content if isinstance(content, str) else content):
        for reader in (read_events, read_supplied):
            try:
                assert read(text, reader) is not None
            except SettingsError as error:
                assert "events.tsv" in str(error)


def test_fsl_files_name_their_conditions_in_the_settings(tmp_path):
    (tmp_path / "a.txt").write_text("  10.0   5  1\n30.0 5 -0.5\n")
    (tmp_path / "b.txt").write_text("20\t5\t1\n")
    settings = settings_with(
        *(f"model.events.{n}={tmp_path / f}" for n, f in (("left", "a.txt"), ("right", "b.txt")))
    )
    assert load_study(settings).events == [
        Event(10, 5, "left"),
        Event(30, 5, "left", -0.5),
        Event(20, 5, "right"),
    ]
    assert read_events(tmp_path / "b.txt") == [Event(20, 5, "b")]


def test_the_block_shorthand_leaves_rest_unmodelled():
    blocks = 'model.blocks={order=["Rest", "a", "b"], duration_s=[10, 4, 6], start_s=2, repeats=2}'
    expected = [Event(12, 4, "a"), Event(16, 6, "b"), Event(32, 4, "a"), Event(36, 6, "b")]
    assert load_study(settings_with(blocks)).events == expected


@pytest.mark.parametrize(
    "content",
    [
        "pulse breath\n1.5 -2\n2.5e0 4\n",
        "Physiology\npulse;breath\r\n1,5;-2\r\n2,5;4",
        "pulse,breath\n1.5, -2\n\n2.5, 4",
        ",pulse,breath\n0,1.5,-2\n1,2.5,4",
        "volume,pulse,breath,notes\n1,1.5,-2,cough\n2,2.5,4,",
        "pulse\tbreath\nbpm\tmm\n1.5\t-2\n2.5\t4",
    ],
)
def test_regressors_as_people_save_them(content):
    table = read(content, read_supplied)
    assert table.names == ["pulse", "breath"]
    np.testing.assert_array_equal(table.values, [[1.5, -2], [2.5, 4]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [("wave\n0,5\n1,25\n-1\n", [[0.5], [1.25], [-1]]), ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]])],
)
def test_commas_in_a_table_of_numbers_are_told_from_the_rest_of_the_file(content, expected):
    np.testing.assert_array_equal(read(content, read_supplied).values, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,25\n", "decimal marks or separators"),
        ("a\tb\n1\t2\n3\tn/a\n5\t6\n", "line 3: b has no value"),
        ("a\tb\n1\t2\n\t4\n5\t6\n", "line 3: a has no value"),
        ("a\tb\n1\toops\n2\t3\n", 'b "oops" is not a number'),
    ],
)
def test_doubtful_tables_of_numbers_are_refused(content, message):
    with pytest.raises(SettingsError, match=message):
        read(content, read_supplied)


@pytest.mark.parametrize(
    "first", ["#DIV/0!\t61", "inf\t61", "about 0.5\t61", "-\t-", "#VALUE!\t#REF!"]
)
def test_a_spoilt_first_row_is_not_taken_for_a_header_or_a_comment(tmp_path, first):
    (tmp_path / "r.tsv").write_text(f"resp\tpulse\n{first}\n0.25\t62\n")
    with pytest.raises(SettingsError, match="line 2"):
        read_supplied(tmp_path / "r.tsv")


def test_a_spreadsheets_missing_value_keeps_its_row(tmp_path):
    (tmp_path / "r.tsv").write_text("# made by hand\nresp\n#N/A\n0.25\n")
    np.testing.assert_array_equal(read_supplied(tmp_path / "r.tsv").values, [[np.nan], [0.25]])
