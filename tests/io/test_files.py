"""Encodings, compression and the size limit."""

import bz2
import gzip
import os
import re
import textwrap
import threading

import pytest

from jaxipm.io import read_lp, read_mps

SPELLINGS = {
    "utf-8 with mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with mark": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-16-le unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16-be unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1"),
    "stray byte": lambda text: b"* \xe9\n" + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n \t\n").encode(),
    "lower case": lambda text: text.lower().encode(),
    "indented": lambda text: textwrap.indent(text, "  ", lambda line: line[0] != "*").encode(),
    "not indented": lambda text: re.sub("(?m)^ +", "", text).replace("rhs", "RHS").encode(),
    "text after the end": lambda text: f"{text}Sent by post.\n\x1a".encode(),
}


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_like_a_clean_file(read, sample, assert_identical, spelling, compress):
    assert_identical(read(compress(SPELLINGS[spelling](sample))), read(sample))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_lp_spellings_read_like_mps(
    read, read_as_lp, sample, lp_sample, assert_identical, spelling
):
    content = SPELLINGS[spelling](lp_sample).replace(b"* \xe9", b"\\ \xe9")
    for compress in (bytes, gzip.compress, bz2.compress):
        assert_identical(read_as_lp(compress(content)), read(sample))


def test_no_break_spaces_in_fixed_format(read, sample, assert_identical):
    fixed = sample.replace("roast", "ro st")
    assert_identical(read(fixed.replace(" ", "\xa0")), read(fixed))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe(tmp_path, read, sample, assert_identical):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[sample.encode()], daemon=True).start()
    assert_identical(read_mps(pipe), read(sample))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_every_cut_of_a_compressed_file_is_refused(read, sample, compress):
    packed = compress(sample.encode())
    for size in range(3, len(packed)):
        with pytest.raises(ValueError, match=r"model\.mps, line \d+: .*truncated"):
            read(packed[:size])


def test_wrong_checksum(read, sample):
    packed = bytearray(gzip.compress(sample.encode()))
    packed[-6] ^= 1
    with pytest.raises(ValueError, match="damaged"):
        read(packed)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
def test_limit_counts_decompressed_bytes(read, sample, compress):
    content = sample.encode()
    assert read(compress(content), max_bytes=len(content)).maximize
    with pytest.raises(ValueError, match=r"line 23: .*max_bytes"):
        read(compress(content), max_bytes=len(content) - 1)


@pytest.mark.parametrize("reader", ["read", "read_as_lp"])
@pytest.mark.parametrize(("limit", "cause"), [(2**25, "max_bytes"), (2**27, "characters long")])
def test_huge_content_is_refused_in_little_memory(request, peak_memory, reader, limit, cause):
    with pytest.raises(ValueError, match=cause):
        request.getfixturevalue(reader)(gzip.compress(b"x" * 2**20) * 64, max_bytes=limit)
    assert peak_memory() < 2**23


@pytest.mark.parametrize("reader", [read_mps, read_lp])
def test_wrong_arguments(tmp_path, reader):
    with pytest.raises(FileNotFoundError):
        reader(tmp_path / "absent.mps")
    with pytest.raises(TypeError, match="path"):
        reader(0)
    with pytest.raises(TypeError, match="max_bytes"):
        reader("a.mps", max_bytes="1 GB")
    with pytest.raises(ValueError, match="max_bytes"):
        reader("a.mps", max_bytes=0)
