"""Fits saved to streams of every kind, and damaged afterwards."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from oracles import simulate

import penreg
from penreg.exceptions import StorageError
from penreg.storage import archive


@pytest.fixture(scope="module")
def res():
    return simulate("gaussian", 1000, 4).model().fit("lasso")


def saved(res):
    res.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("mode", ["wb", "ab", "a+b"])
@pytest.mark.parametrize("buffering", [0, -1])
@pytest.mark.parametrize("before", ["nothing", "text", "a longer fit"])
def test_a_file_in_any_mode(res, tmp_path, mode, buffering, before):
    file = tmp_path / "fit"
    other = saved(simulate("gaussian", 2000, 5).model().fit(lam=0))
    file.write_bytes({"nothing": b"", "text": b"a header\n", "a longer fit": other}[before])
    with open(file, mode, buffering) as stream:
        res.save(stream)
    assert saved(penreg.load(file)) == saved(res)


def test_a_compressed_stream(res, tmp_path):
    with gzip.open(tmp_path / "fit.gz", "wb") as stream:
        res.save(stream)
    with gzip.open(tmp_path / "fit.gz") as stream:
        assert saved(penreg.load(stream)) == saved(res)


def test_streams_that_only_write(res):
    taken = bytearray()

    class Narrow(io.RawIOBase):
        def write(self, data):
            taken.extend(data[:100])
            return len(data[:100])

    class Plain:
        def write(self, data):
            taken.extend(data)

    for stream in Narrow(), Plain():
        taken.clear()
        res.save(stream)
        assert taken == saved(res)


def test_an_appended_fit_without_its_end_is_not_passed_over(res):
    with pytest.raises(StorageError, match="truncated or damaged"):
        penreg.load(io.BytesIO(saved(res) + saved(res)[:-500]))


def flips(whole, places):
    for place in places:
        for bit in range(8):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            yield io.BytesIO(damaged)


def test_any_flipped_bit_is_caught_or_harmless():
    archive.write({"name": "a", "values": np.arange(3.0)}, file := io.BytesIO())
    for damaged in flips(file.getvalue(), range(file.tell())):
        try:
            state = archive.read(damaged)
        except StorageError:
            continue
        assert (state["name"], state["values"].tolist()) == ("a", [0, 1, 2])


def test_a_flipped_bit_in_the_header_of_a_long_array(res):
    """A long member's header is read before its checksum."""
    whole = saved(res)
    longest = max(zipfile.ZipFile(io.BytesIO(whole)).infolist(), key=lambda m: m.compress_size)
    start = whole.index(b"\x93NUMPY", longest.header_offset)
    for damaged in flips(whole, range(start, start + 80)):
        with pytest.raises(StorageError, match="damaged"):
            penreg.load(damaged)
