"""Turbo-BrainVoyager's interface, against its described bytes and the run folder."""

import contextlib
import struct
import types

import numpy as np
import pandas as pd
import pytest

from rt.deliver.outlets import tenure
from rt.deliver.record.history import VoxelHistory
from rt.study.sources import files_of
from tests.support.feedback import OCCIPUT, course, signal
from tests.support.images import settings_with, small_phantom
from tests.support.live import LiveEngine, exported, wait_until, write
from tests.support.outlets import connect, engine_with, tbv_request

ANY_PORT = "127.0.0.1:*"
PROTOCOL = "NrOfConditions: 3\nunused\n0\nmove\n2\n7 12\n19 24\nrest\n2\n1 6\n13 18\n"


class Refusal(Exception):
    pass


class Script:
    def __init__(self, live, role="Request Socket"):
        self.connection = connect(live, "tbv")
        self._stream = self.connection.makefile("rb")
        assert self(role, kind=">i4").tolist() == [1, 7, 0]

    def frame(self):
        return self._stream.read(struct.unpack(">q", self._stream.read(8))[0])

    def __call__(self, name, *arguments, kind=">f4"):
        self.connection.sendall(request := tbv_request(name, *arguments))
        if (reply := self.frame()).startswith(b"\0\0\0\x0fWrong request!\0"):
            assert struct.unpack_from(">I", reply, 19) == (len(reply) - 23,)
            raise Refusal(reply[23:-1].decode())
        assert reply.startswith(request[8:])
        return np.frombuffer(reply[len(request) - 8 :], kind)

    def count(self, name, *arguments):
        return self(name, *arguments, kind=">i4").item()

    def close(self):
        self._stream.close()
        self.connection.close()


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tbv")
    (folder / "task.prt").write_text(PROTOCOL)
    keys = [f"outlet.tbv.address={ANY_PORT}", f"outlet.tbv.folder={folder / 'values'}"]
    keys += [*signal("v1", roi=OCCIPUT), "output.save_preprocessed=true", "input.volumes=24"]
    for name, centre in (("left", [-30, 0, 10]), ("right", [30, 0, 10])):
        keys += signal(name, kind="z", roi=f"{{centre_mm={centre}, radius_mm=15}}")
    with (
        pytest.MonkeyPatch.context() as patch,
        LiveEngine(folder / "in", folder / "out", *keys, events=folder / "task.prt") as live,
        contextlib.closing(Script(live)) as ask,
        contextlib.closing(Script(live, "Execute Socket")) as told,
    ):
        patch.setattr(tenure, "KEPT_AFTER_RUN_S", 600)
        names = ("tGetCurrentTimePoint", "tGetExpectedNrOfTimePoints", "tGetNrOfROIs")
        before, conditions = [ask.count(name) for name in names], []
        for number, files in enumerate(
            exported(volumes=list(small_phantom(24).volumes())), start=1
        ):
            write(folder / "in", files)
            wait_until(lambda: ask.count("tGetCurrentTimePoint") == number)  # noqa: B023
            conditions.append(ask.count("tGetCurrentProtocolCondition"))
        run = live.finished_run()
        voxels = np.array(list(run.images("preproc")))
        means = np.array(
            [
                np.tensordot(voxels, w / w.sum(), 3)
                for w in map(run.regions.get, ("v1", "left", "right"))
            ]
        )
        design = pd.read_csv(run.folder / "design.tsv", sep="\t")
        yield types.SimpleNamespace(**locals())


def test_the_described_request_gets_the_described_reply(scan):
    request = bytes.fromhex("0000000000000016 0000000e") + b"tGetMeanOfROI\0" + bytes(4)
    scan.ask.connection.sendall(request)
    reply = scan.ask.frame()
    assert (len(reply), reply[:-4]) == (0x1A, request[8:])
    assert struct.unpack(">f", reply[-4:])[0] == pytest.approx(scan.means[0, -1], rel=1e-5)


def test_time_points_conditions_and_notices(scan):
    assert scan.before == [0, 24, 3]
    assert scan.conditions == ([2] * 6 + [1] * 6) * 2
    notices = [(frame[4:-5], frame[-1]) for frame in (scan.told.frame() for _ in range(49))]
    assert notices[:2] == [(b"PreStepCalled", 1), (b"PostStepCalled", 1)]
    assert notices[-1] == (b"PostRunCalled", 24)


def test_means_correlations_and_value_files(scan):
    ask, means = scan.ask, scan.means
    np.testing.assert_allclose(ask("tGetExistingMeansOfROI", 1, 20), means[1, :20], rtol=1e-5)
    np.testing.assert_allclose(ask("tGetMeanOfROIAtTimePoint", 2, 5), means[2, 5], rtol=1e-5)
    pairs = np.triu_indices(3, 1)
    np.testing.assert_allclose(
        ask("tGetPearsonCorrelation", 10), np.corrcoef(means[:, -10:])[pairs], atol=1e-3
    )
    r01, r02, r12 = np.corrcoef(means[:, 3:15])[pairs]
    partial = (r01 - r02 * r12) / np.sqrt((1 - r02**2) * (1 - r12**2))
    assert ask("tGetPartialCorrelationAtTimePoint", 12, 14)[0] == pytest.approx(partial, abs=1e-3)
    matrix = np.column_stack([np.arange(24), np.ones(24), scan.design["move"]])
    detrended = ask("tGetExistingDetrendedMeansOfROI", 0, 24).astype(float)
    assert np.linalg.lstsq(matrix, detrended)[0][0] == pytest.approx(0, abs=1e-4)
    assert detrended.mean() == pytest.approx(means[0].mean(), rel=1e-5)
    wait_until((scan.folder / "values" / "rtfmri-24.rtp").exists)
    numbers = np.loadtxt(scan.folder / "values" / "rtfmri-8.rtp")
    np.testing.assert_allclose(numbers, [3, *means[:, 7], 1], rtol=1e-5)


def test_voxels_are_sent_with_x_fastest(scan):
    ask, shape = scan.ask, scan.voxels.shape[1:]
    assert tuple(ask("tGetDimsOfFunctionalData", kind=">i4")) == shape
    raw = ask("tGetRawValueOfAllVoxelsAtTime", 3, kind=">i2").reshape(shape, order="F")
    np.testing.assert_allclose(raw, list(scan.run.images())[3], atol=0.5)
    processed = ask("tGetValueOfAllVoxelsAtTime", 3, kind=">i2").reshape(shape, order="F")
    np.testing.assert_allclose(processed, scan.voxels[3], atol=0.5)
    places = ask("tGetAllCoordsOfVoxelsOfROI", 1, kind=">i4").reshape(-1, 3)
    assert len(places) == ask.count("tGetNrOfVoxelsOfROI", 1)
    assert scan.run.regions["left"][tuple(places.T)].min() >= 0.5
    assert ask("tGetCoordsOfVoxelOfROI", 1, 2, kind=">i4").tolist() == places[2].tolist()
    assert ask("tGetValueOfVoxelAtTime", *places[2], 9) == scan.voxels[9][tuple(places[2])]


def test_a_volume_is_read_once_for_voxels_that_are_asked_for_one_by_one(scan, monkeypatch):
    reads, read = [], VoxelHistory.volume
    monkeypatch.setattr(VoxelHistory, "volume", lambda own, at: reads.append(at) or read(own, at))
    places = scan.ask("tGetAllCoordsOfVoxelsOfROI", 1, kind=">i4").reshape(-1, 3)[:5]
    for time in (12, 13, 12):
        values = [scan.ask("tGetValueOfVoxelAtTime", *at, time).item() for at in places]
        assert values == scan.voxels[time][tuple(places.T)].tolist()
    assert reads == [12, 13, 12]


def test_design_betas_and_maps(scan):
    ask, design, shape = scan.ask, scan.design, scan.voxels.shape[1:]
    assert (
        ask.count("tGetFullNrOfPredictors")
        == ask.count("tGetNrOfConfoundPredictors") + 1
        == design.shape[1]
    )
    assert ask("tGetValueOfDesignMatrix", 0, 10) == pytest.approx(design["move"][10])
    at = ask("tGetCoordsOfVoxelOfROI", 0, 0, kind=">i4").tolist()
    scaled = design / np.linalg.norm(design, axis=0).clip(1e-30)
    betas = np.linalg.lstsq(scaled, np.transpose([scan.voxels[:, *at], scan.means[0]]), 1e-8)[0][0]
    betas /= np.linalg.norm(design["move"])
    assert ask("tGetBetaOfVoxel", 0, *at) == pytest.approx(betas[0], rel=1e-3)
    assert ask("tGetBetaOfROI", 0, 0) == pytest.approx(betas[1], rel=1e-2)
    maps = ask("tGetBetaMaps", kind=">f8").reshape(
        (*shape, ask.count("tGetCurrentNrOfPredictors")), order="F"
    )
    assert maps[*at, 0] == pytest.approx(betas[0], rel=1e-3)
    t = scan.run.image("maps/move_t")
    assert ask.count("tGetNrOfContrasts") == 1
    np.testing.assert_array_equal(ask("tGetContrastMaps").reshape(shape, order="F"), t)
    assert ask("tGetMapValueOfVoxel", 0, *at) == t[*at] != 0


def test_the_feedback_queries_give_the_percent_change_that_was_sent(scan):
    sent, ask = course(scan.run.feedback, "v1")[-1], scan.ask
    assert 100 * (ask("tGetNFValue") / ask("tGetNFBaseline") - 1) == pytest.approx(sent, abs=1e-3)
    assert ask.count("tGetNFFbLevel") == max(round(10 * sent / ask("tGetNFMaxPSC").item()), 0)
    assert (ask.count("tGetNFAvgLastN"), ask.count("tGetNFBLWndShiftStart")) == (1, 3)


@pytest.mark.parametrize(
    "query",
    [
        ("tGetSemanticFeedback",),
        ("tGetMeanOfROI",),
        ("tGetMeanOfROI", 3),
        ("tGetMeanOfROI", -1),
        ("tGetMeanOfROIAtTimePoint", 0, 24),
        ("tGetExistingMeansOfROI", 0, 2**31 - 1),
        ("tGetValueOfVoxelAtTime", 0, 0, 999, 0),
    ],
)
def test_what_is_unknown_is_refused_and_the_connection_goes_on(scan, query):
    with pytest.raises(Refusal, match=r"tGet|There is no"):
        scan.ask(*query)
    assert scan.ask.count("tGetCurrentTimePoint") == 24


@pytest.mark.slow
def test_the_next_runs_script_starts_from_zero_and_finds_no_old_files(tmp_path, monkeypatch):
    values = tmp_path / "values"
    keys = ("input.stall_s=0.3", f"outlet.tbv.folder={values}", "outlet.tbv.count_discarded=false")
    with engine_with(tmp_path / "in", "tbv", *keys, address=ANY_PORT) as live:
        first = Script(live)
        write(tmp_path / "in", *exported()[:5])
        live.wait_for_alarm("stall")
        second = Script(live)
        assert [each.count("tGetCurrentTimePoint") for each in (first, second)] == [4, 0]
        write(tmp_path / "in", *exported(series_number=8))
        sent = course(live.finished_run(2).feedback, "raw")
        assert (
            second.count("tGetCurrentTimePoint") == second.count("tGetExpectedNrOfTimePoints") == 7
        )
        np.testing.assert_allclose(second("tGetExistingMeansOfROI", 1, 7), sent[1:], rtol=1e-6)
        monkeypatch.setattr(tenure, "KEPT_AFTER_RUN_S", 0)
        assert second.count("tGetCurrentTimePoint") == 0
        wait_until(lambda: not list(values.glob("*.rtp")))
        first.close(), second.close()


@pytest.mark.slow
def test_under_sham_nothing_real_is_served(tmp_path):
    with engine_with(tmp_path / "donor", "tbv", address=ANY_PORT) as live:
        write(tmp_path / "donor", *exported(volumes=list(small_phantom(8, seed=5).volumes())))
        donor = live.finished_run()
    with engine_with(tmp_path / "in", "tbv", f"sham.run={donor.folder}", address=ANY_PORT) as live:
        write(tmp_path / "in", *exported())
        live.finished_run()
        with contextlib.closing(Script(live)) as ask:
            sent = course(donor.feedback, "raw")
            np.testing.assert_allclose(ask("tGetExistingMeansOfROI", 1, 8)[1:], sent[1:], rtol=1e-6)
            for query in (
                ("tGetMeanOfROI", 0),
                ("tGetBetaMaps",),
                ("tGetRawValueOfAllVoxelsAtTime", 1),
            ):
                with pytest.raises(Refusal, match="Under sham"):
                    ask(*query)
    assert "outlet_sham" in live.codes


def test_new_value_files_are_no_change_to_the_study(tmp_path):
    assert files_of(settings_with(f"outlet.tbv.folder={tmp_path}")) == []
