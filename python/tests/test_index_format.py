"""A second reader, written from docs/index-format.md alone, agrees with bbc on the pinned files."""

import io
import struct
import zlib
from types import SimpleNamespace

import bbc
import numpy as np
import pytest
from snippets import ROOT

SAMPLES = [f"format-1/{name}" for name in ["rabitq-f32", "rabitq-bytes", "rabitq-none", "pq-f32", "pq-f16", "changed"]]
SAMPLES += [f"format-2/{name}" for name in ["packed", "updated", "updated-none"]]
LIST = np.dtype([("rows", "<u4"), ("own_table", "<u4"), ("upkeep", "<u4", 2), ("spread", "<f4", 4)])


def read_file(data):
    magic, version, length, checksum = struct.unpack_from("<8sIII", data)
    records = [data[at : at + 32] for at in (3072, 3584) if version == 2]
    whole = [
        struct.unpack("<QQQI4x", part) for part in records if struct.pack("<I", zlib.crc32(part[:28])) == part[28:]
    ]
    _, start, length, checksum = max(whole, default=(0, 20, length, checksum))
    assert (magic, checksum) == (b"\x89BBCIDX\n", zlib.crc32(data[start : start + length]))
    header = io.BytesIO(data[start : start + length])

    def take(types):
        return struct.unpack(f"<{types}", header.read(struct.calcsize(f"<{types}")))

    def string():
        return header.read(*take("Q")).decode()

    def option(kind):
        return take(kind)[0] if take("?")[0] else None

    file, sections = SimpleNamespace(), {}
    file.dim, file.rows = take("II")
    file.metric, file.quantizer, file.store, file.encoding = (string() for _ in range(4))
    file.has_fine_codes, file.spread, file.fine_share = take("?ff")
    file.requested_lists, file.seed, file.highest_id, file.upkeep = option("Q"), take("Q"), option("q"), take("QQQ")
    for _ in range(*take("Q")):
        name, (_, offset, size, checksum) = string(), take("?QQI")
        assert zlib.crc32(data[offset : offset + size]) == checksum
        sections.setdefault(name, []).append(data[offset : offset + size])
    assert not header.read()
    vars(file).update({name: b"".join(parts) for name, parts in sections.items()})

    runs = [enumerate(np.frombuffer(file.lists, LIST)["rows"])]
    runs += [np.frombuffer(part, "<u4").reshape(-1, 2) for part in sections.get("runs", [])]
    list_of_slot = []
    for segment in runs:
        list_of_slot += [int(number) for number, rows in segment for _ in range(rows)]
        list_of_slot += [-1] * (-len(list_of_slot) % 16)
    list_of_slot = np.array(list_of_slot)
    removed = np.unpackbits(np.frombuffer(sections.get("removed", [b""])[0], np.uint8), bitorder="little")
    list_of_slot[np.flatnonzero(removed)] = -1
    file.live, file.list_of_row = list_of_slot >= 0, list_of_slot[list_of_slot >= 0]
    assert file.live.sum() == file.rows
    file.padded = -(-file.dim // 16) * 16
    return file


def floats(section, *shape):
    return np.frombuffer(section, "<f4").astype(float).reshape(shape)


def cells(file, section):
    return np.frombuffer(section, np.uint8).reshape(len(file.live), -1)[file.live]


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
    bias, scale = (blocks[:, :64].copy().view("<u2").astype("<u4") << 16).view("<f4").reshape(-1, 2)[file.live].T
    pairs = blocks[:, 64:].reshape(len(blocks), -1, 16).transpose(0, 2, 1).reshape(16 * len(blocks), -1)[file.live]
    nibbles = np.stack([pairs & 15, pairs >> 4], -1).reshape(file.rows, -1)[:, : file.padded // 4]
    words = floats(file.codebook, -1, 4, 16)[np.arange(file.padded // 4), :, nibbles]
    return bias, scale, words.reshape(file.rows, -1)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_page_is_enough_to_read_a_file(name):
    path = ROOT / "crates/bbc/tests" / f"{name}.bbc"
    file, index = read_file(path.read_bytes()), bbc.Index.open(path)
    rows, ids = vectors(file), np.frombuffer(file.ids, "<i8")[file.live]
    np.testing.assert_allclose(rows, index.get(ids), atol=1e-5)

    lists = np.frombuffer(file.lists, LIST)
    list_of_row = file.list_of_row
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


def test_the_lookups_are_as_described():
    def hash_of(values):
        values = np.array(values, np.uint64)
        for factor in 0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53:
            values = (values ^ values >> np.uint64(33)) * np.uint64(factor)
        return values >> np.uint64(32) << np.uint64(32)

    texts = [f"doc/{row}é" for row in range(300)]
    file = read_file(bbc.Index.build(np.random.default_rng(0).normal(size=(300, 4)), ids=texts).__getstate__())
    keys = np.frombuffer(file.ids, "<u8")[:300], [zlib.crc32(text.encode()) for text in texts]
    for section, own in zip((file.id_lookup, file.text_lookup), keys, strict=True):
        np.testing.assert_array_equal(
            np.frombuffer(section, "<u8"), np.sort(hash_of(own) | np.arange(300, dtype=np.uint64))
        )


def test_a_reader_that_knows_no_documents_must_refuse_their_file():
    data = bbc.DocumentIndex.build([np.ones((2, 4))]).__getstate__()
    assert b"centroid_codes\x01" in data[:3072]
