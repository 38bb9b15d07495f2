"""Packed images, and the one that grows by a volume at a time."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from rt.deliver.record.images import GrowingImage, _gzipped, read_volumes


@pytest.mark.parametrize("shape", [(4, 4, 3), (32, 34, 20)])
@pytest.mark.parametrize("tail", [b"", bytes(50), b"junk" * 20])
def test_whole_volumes_are_read_whatever_a_crash_has_left_of_the_next(tmp_path, shape, tail):
    volumes = np.random.default_rng(0).integers(0, 999, (4, *shape)).astype(np.float32)
    image, sizes = GrowingImage(path := tmp_path / "b.nii.gz", shape, np.eye(4), 2.0, True), []
    for volume in volumes:
        image.append(volume)
        sizes.append(path.stat().st_size)
    np.testing.assert_array_equal(np.moveaxis(nib.load(path).get_fdata(), 3, 0), volumes)
    content = path.read_bytes()
    for cut in (sizes[2], sizes[2] + 5, sizes[2] + 40, sizes[3] - 3):
        path.write_bytes(content[:cut] + tail)
        np.testing.assert_array_equal(list(read_volumes(path, shape, 3)), volumes[:3])


@pytest.mark.parametrize("is_repacked", [False, True])
def test_blank_and_large_volumes_are_read_however_the_file_is_packed(tmp_path, is_repacked):
    volumes = np.random.default_rng(0).random((5, 60, 50, 40), np.float32)
    volumes[1:3] = volumes[4] = 0
    image = GrowingImage(path := tmp_path / "b.nii.gz", (60, 50, 40), np.eye(4), 2.0, True)
    image.replace(list(volumes))
    if is_repacked:
        path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()), 1))
    np.testing.assert_array_equal(list(read_volumes(path, (60, 50, 40), 5)), volumes)
    with pytest.raises(EOFError, match="ends early"):
        list(read_volumes(path, (60, 50, 40), 6))


def test_a_changed_byte_is_noticed(tmp_path):
    image = GrowingImage(path := tmp_path / "b.nii.gz", (20, 20, 9), np.eye(4), 2.0, True)
    image.replace(list(np.random.default_rng(0).random((3, 20, 20, 9), np.float32)))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="cannot be unpacked"):
        list(read_volumes(path, (20, 20, 9), 3))


def test_the_packed_bytes_do_not_depend_on_where_the_threads_stack_lies():
    rng, n_threads = np.random.default_rng(0), 300
    contents = [np.tile(rng.random(5, np.float32), 3).tobytes() for _ in range(40)]
    all_alive = threading.Barrier(n_threads)

    def pack(_):
        all_alive.wait(60)
        return tuple(map(_gzipped, contents))

    with ThreadPoolExecutor(n_threads) as pool:
        (packed,) = set(pool.map(pack, range(n_threads)))
    assert list(map(gzip.decompress, packed)) == contents
