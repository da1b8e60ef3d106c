"""A second reader, written from docs/index-format.md alone, agrees with bbc on the pinned files."""

import io
import struct
import zlib
from types import SimpleNamespace

import bbc
import numpy as np
import pytest
from snippets import ROOT

SAMPLES = ["rabitq-f32", "rabitq-bytes", "rabitq-none", "pq-f32", "pq-f16", "changed"]
LIST = np.dtype([("rows", "<u4"), ("own_table", "<u4"), ("upkeep", "<u4", 2), ("spread", "<f4", 4)])


def read_file(data):
    magic, version, length, checksum = struct.unpack_from("<8sIII", data)
    assert (magic, version, checksum) == (b"\x89BBCIDX\n", 1, zlib.crc32(data[20 : 20 + length]))
    header = io.BytesIO(data[20 : 20 + length])

    def take(types):
        return struct.unpack(f"<{types}", header.read(struct.calcsize(f"<{types}")))

    def string():
        return header.read(*take("Q")).decode()

    def option(kind):
        return take(kind)[0] if take("?")[0] else None

    file = SimpleNamespace()
    file.dim, file.rows = take("II")
    file.metric, file.quantizer, file.store, file.encoding = (string() for _ in range(4))
    file.has_fine_codes, file.spread, file.fine_share = take("?ff")
    file.requested_lists, file.seed, file.highest_id, file.upkeep = option("Q"), take("Q"), option("q"), take("QQQ")
    for _ in range(*take("Q")):
        name, (_, offset, size, checksum) = string(), take("?QQI")
        setattr(file, name, data[offset : offset + size])
        assert zlib.crc32(getattr(file, name)) == checksum
    assert not header.read()
    file.padded = -(-file.dim // 16) * 16
    return file


def floats(section, *shape):
    return np.frombuffer(section, "<f4").astype(float).reshape(shape)


def cells(file, section):
    return np.frombuffer(section, np.uint8).reshape(-(-file.rows // 16) * 16, -1)[: file.rows]


def rotation(file):
    """R as a matrix."""
    size, numbers = file.padded, floats(file.rotation, -1, file.padded)
    if len(numbers) == size:
        return numbers
    hadamard = np.array([[(-1) ** (i & j).bit_count() / 4 for j in range(16)] for i in range(16)])
    count, matrix = size // 16, np.eye(size)
    for turn, signs in enumerate(numbers):
        groups = np.roll(hadamard @ (signs[:, None] * matrix).reshape(count, 16, size), -(turn * count // 3), 0)
        for h in (1 << bit for bit in range(count.bit_length())):
            for a, b in ((i, i + h) for i in range(count - h) if not i & h):
                groups[a], groups[b] = (groups[a] + groups[b]) / 2**0.5, (groups[a] - groups[b]) / 2**0.5
        matrix = np.roll(groups, turn * count // 3, 0).reshape(size, size)
    return matrix


def vectors(file):
    rows = cells(file, file.vectors)
    if file.encoding != "residual":
        return rows.view({"u8": "u1", "f16": "<f2", "f32": "<f4"}[file.encoding]).astype(float)
    trailer = rows[:, file.padded :].copy()
    residuals = (trailer.view("<f4")[:, :1] * (rows[:, : file.padded] - 128.0)) @ rotation(file)
    return floats(file.centroids, -1, file.dim)[trailer.view("<u4")[:, 1]] + residuals[:, : file.dim]


def codes(file):
    """Each row's bias, scale and codewords."""
    blocks = np.frombuffer(file.codes, np.uint8).reshape(-1, 64 * (1 + -(-file.padded // 32)))
    bias, scale = (blocks[:, :64].copy().view("<u2").astype("<u4") << 16).view("<f4").reshape(-1, 2)[: file.rows].T
    pairs = blocks[:, 64:].reshape(len(blocks), -1, 16).transpose(0, 2, 1).reshape(16 * len(blocks), -1)[: file.rows]
    nibbles = np.stack([pairs & 15, pairs >> 4], -1).reshape(file.rows, -1)[:, : file.padded // 4]
    words = floats(file.codebook, -1, 4, 16)[np.arange(file.padded // 4), :, nibbles]
    return bias, scale, words.reshape(file.rows, -1)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_page_is_enough_to_read_a_file(name):
    path = ROOT / "crates/bbc/tests/format-1" / f"{name}.bbc"
    file, index = read_file(path.read_bytes()), bbc.Index.open(path)
    rows, ids = vectors(file), np.frombuffer(file.ids, "<i8")[: file.rows]
    np.testing.assert_allclose(rows, index.get(ids), atol=1e-5)

    lists = np.frombuffer(file.lists, LIST)
    list_of_row = np.repeat(np.arange(len(lists)), lists["rows"])
    rotate, query = rotation(file)[:, : file.dim].T, rows[0] / 2 + rows[-1] / 2
    q, c = (query - floats(file.origin, -1)) @ rotate, floats(file.rotated_centroids, len(lists), -1)[list_of_row]
    if file.metric == "l2":
        costs, base, alpha, gamma = ((rows - query) ** 2).sum(1), ((q - c) ** 2).sum(1), np.ones(file.rows), 2
    else:
        costs, base, alpha, gamma = -rows @ query, -c @ q, c @ q / (c * c).sum(1), 1
    bias, scale, words = codes(file)
    shifted = q - alpha[:, None] * c
    table = np.where(lists["own_table"][list_of_row, None], shifted, q)
    errors = base + alpha * bias - gamma * scale * (words * table).sum(1) - costs
    deviations = gamma * file.spread * scale * np.linalg.norm(shifted, axis=1)
    assert 0.7 < np.sqrt(np.mean((errors / deviations) ** 2)) < 1.3

    if file.has_fine_codes:
        packed = cells(file, file.fine_codes)
        nibbles = np.hstack([packed & 15, packed >> 4])[:, : file.padded]
        refined = scale[:, None] * (words + floats(file.fine_steps, -1) * (nibbles - 7.5))
        residuals = (rows - floats(file.centroids, len(lists), -1)[list_of_row]) @ rotate
        assert np.linalg.norm(refined - residuals) < 0.15 * np.linalg.norm(residuals)
