import threading
from dataclasses import replace

import numpy as np
import pytest

import rt
from rt.core.compute import cores
from tests.support.feedback import TASK
from tests.support.images import settings_with, small_volumes


@pytest.fixture
def use_threads(monkeypatch):
    """Also for work that is too small to be worth it."""
    monkeypatch.setattr(cores, "LEAST_VOXELS", 1)
    return lambda count: monkeypatch.setattr(cores, "N_THREADS", count)


@pytest.mark.parametrize(
    "study", [(), ("model.forgetting=0.95",), ("model.method=cca",), ("model.noise=smooth",)]
)
def test_no_bit_of_a_result_depends_on_the_number_of_threads(use_threads, study):
    volumes = [replace(v, index=v.index + (v.index > 20)) for v in small_volumes(30)]  # a gap

    def outcome(n_threads):
        use_threads(n_threads)
        pipeline = rt.Pipeline(settings_with(TASK, *study))
        results = [pipeline.step(volume) for volume in volumes]
        images = np.array([result.preprocessed for result in results])
        return [r.row() for r in results], images.tobytes(), pipeline.maps()["up"]["z"].tobytes()

    assert outcome(1) == outcome(2) == outcome(3)


def test_parts_run_side_by_side_and_cover_the_work_once(use_threads):
    use_threads(3)
    all_begun, done = threading.Barrier(3), []

    def work(first, stop):
        all_begun.wait(30)
        done.extend(range(first, stop))

    cores.share(work, 10, 10)
    assert sorted(done) == list(range(10))


def test_the_caller_does_the_parts_that_no_helper_takes(use_threads, monkeypatch):
    use_threads(3)
    monkeypatch.setattr(cores._helpers, "offer", lambda parts: None)
    done = []
    cores.share(lambda first, stop: done.extend(range(first, stop)), 10, 10)
    assert done == list(range(10))


def test_a_helpers_failure_reaches_the_caller(use_threads):
    use_threads(2)
    both_begun = threading.Barrier(2)

    def work(first, stop):
        both_begun.wait(30)
        if first:
            raise MemoryError("in the helper")

    with pytest.raises(MemoryError, match="in the helper"):
        cores.share(work, 2, 2)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_work_that_is_put_off_is_done_once(use_threads, n_threads):
    use_threads(n_threads)
    done = []
    finish = cores.soon(lambda: done.append(1))
    finish()
    finish()
    assert done == [1]
    assert cores.soon(lambda: 2)() == 2
    with pytest.raises(ZeroDivisionError):
        cores.soon(lambda: 1 / 0)()


@pytest.mark.parametrize("n_works", [0, 1, 4, 5])
def test_works_that_are_done_two_at_a_time_keep_their_order(n_works):
    works = (lambda number=number: number for number in range(n_works))
    assert list(cores.two_at_a_time(works)) == list(range(n_works))
