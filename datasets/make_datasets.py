#!/usr/bin/env python3
"""Make real benchmark sets where the public ones cannot be downloaded.

    pip install numpy onnxruntime 'tokenizers<1' huggingface_hub opencv-python-headless
    make_datasets.py tokens ~/.cache/bbc-data    # 2,000,000 x 384, unit length
    make_datasets.py sift   ~/.cache/bbc-data    # 5,000,000 x 128, whole numbers 0-255
    make_datasets.py floats ~/.cache/bbc-data    # 5,000,000 x 96, unit length
    make_datasets.py sentences ~/.cache/bbc-data # the rows of tokens, with other queries

tokens: contextual token embeddings (all-MiniLM-L6-v2) of WordNet 3.0's entries, the
        workload of token-level retrieval. Queries come from entries outside the base.
sift:   SIFT descriptors on a grid over the photographs in two Debian wallpaper packages.
floats: RootSIFT of those, reduced by PCA: true floats in the shape of the Deep sets.
sentences: the rows of `tokens`, with whole entries' mean embeddings as queries unlike them.

Each writes NAME/base.npy and NAME/query.npy (float32, 1,000 queries). Needs Debian's apt.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

QUERIES = 1000
MODEL = "Xenova/all-MiniLM-L6-v2"
PADDING = 0


def unpack_debs(packages: list[str], folder: Path) -> Path:
    subprocess.run(["apt-get", "download", "-qq", *packages], cwd=folder, check=True)
    for deb in folder.glob("*.deb"):
        subprocess.run(["dpkg", "-x", deb, folder], check=True)
    return folder


def wordnet_entries(root: Path) -> list[str]:
    entries = []
    for path in sorted(root.glob("usr/share/wordnet/data.*")):
        for line in path.read_text().splitlines():
            if not line.startswith(" "):
                head, gloss = line.split("|", 1)
                entries.append(f"{head.split()[4].replace('_', ' ')}: {gloss.strip()}")
    return entries


def embed(texts: list[str]) -> Iterator[np.ndarray]:
    """Yield (texts, tokens, 384) batches. Texts of one length share a batch: no padding."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    for start in range(0, len(texts), 8192):
        by_length: dict[int, list[list[int]]] = {}
        for text in texts[start : start + 8192]:
            row = [token for token in tokenizer.encode(text).ids if token != PADDING]
            by_length.setdefault(len(row), []).append(row)
        for rows in by_length.values():
            for at in range(0, len(rows), 48):
                ids = np.array(rows[at : at + 48], dtype=np.int64)
                feed = {
                    "input_ids": ids,
                    "attention_mask": np.ones_like(ids),
                    "token_type_ids": np.zeros_like(ids),
                }
                hidden = model.run(None, feed)[0][:, 1:-1]
                yield hidden / np.linalg.norm(hidden, axis=2, keepdims=True)


def fill(batches: Iterator[np.ndarray], rows: int, dim: int) -> np.ndarray:
    out = np.empty((rows, dim), dtype=np.float32)
    filled = 0
    for batch in batches:
        batch = batch.reshape(-1, dim)[: rows - filled]
        out[filled : filled + len(batch)] = batch
        filled += len(batch)
        if filled == rows:
            return out
    raise SystemExit(f"the source holds only {filled} of the {rows} vectors asked for")


def tokens(scratch: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    entries = wordnet_entries(unpack_debs(["wordnet-base"], scratch))
    rng.shuffle(entries)
    queries = [t[rng.integers(len(t))] for batch in embed(entries[:QUERIES]) for t in batch]
    return fill(embed(entries[QUERIES:]), 2_000_000, 384), rng.permutation(np.stack(queries))


def describe(root: Path) -> Iterator[np.ndarray]:
    """Yield descriptors of textured patches, at ever smaller scales of each photograph."""
    import cv2

    largest = {}
    for path in sorted(root.rglob("*.jpg"), key=lambda p: (p.stat().st_size, p)):
        in_kde_theme = path.parent.name.startswith("images")
        if not path.is_symlink() and path.stat().st_size > 200_000:
            largest[path.parent if in_kde_theme else path] = path
    extractor = cv2.SIFT.create()
    for width in (2560, 1920, 1440, 1080, 810, 608):
        for path in sorted(largest.values()):
            image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
            if image is None:
                raise SystemExit(f"cannot read {path}")
            size = (width, image.shape[0] * width // image.shape[1])
            image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            edges = cv2.blur(np.abs(cv2.Laplacian(image, cv2.CV_32F)), (15, 15))
            grid = np.argwhere(edges[12:-12:6, 12:-12:6] > 1.0) * 6 + 12
            points = [cv2.KeyPoint(float(x), float(y), 4, 0) for y, x in grid]
            if points:
                yield extractor.compute(image, points)[1]


def sift(scratch: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    root = unpack_debs(["plasma-workspace-wallpapers", "mate-backgrounds"], scratch)
    vectors = rng.permutation(fill(describe(root), 5_000_000 + QUERIES, 128))
    return vectors[QUERIES:], vectors[:QUERIES]


def sentences(scratch: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    entries = wordnet_entries(unpack_debs(["wordnet-base"], scratch))
    rng.shuffle(entries)
    means = np.concatenate([batch.mean(axis=1) for batch in embed(entries[:QUERIES])])
    queries = rng.permutation(means / np.linalg.norm(means, axis=1, keepdims=True))
    return fill(embed(entries[QUERIES:]), 2_000_000, 384), queries


def floats(scratch: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    def root(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(rows / np.maximum(rows.sum(axis=1, keepdims=True), 1)))

    base, query = sift(scratch, rng)
    sample = root(base[:200_000])
    mean, axes = sample.mean(axis=0), np.linalg.eigh(np.cov(sample.T))[1][:, :-97:-1].astype(np.float32)

    def reduce(rows: np.ndarray) -> np.ndarray:
        rows = (root(rows) - mean) @ axes
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    chunks = (reduce(base[at : at + 100_000]) for at in range(0, len(base), 100_000))
    return fill(chunks, len(base), 96), reduce(query)


def main() -> None:
    makers = {"tokens": tokens, "sift": sift, "floats": floats, "sentences": sentences}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=makers)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        base, query = makers[args.name](Path(scratch), np.random.default_rng(0))
    out = args.folder / args.name
    out.mkdir(parents=True, exist_ok=True)
    np.save(out / "base.npy", base)
    np.save(out / "query.npy", query)
    print(f"{out}: base {base.shape}, query {query.shape}")


if __name__ == "__main__":
    main()
