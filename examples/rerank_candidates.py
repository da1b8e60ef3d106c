"""Fetches candidates for a re-ranker: the more of them, the more of its best passages it gets to see.

The data is generated. The index holds short embeddings, and the re-ranker, which stands in for a
cross-encoder, scores a pair from features of which the embeddings keep only a part.
"""

import argparse

import bbc
import numpy as np
from numpy.typing import NDArray

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=500_000, help="passages in the corpus")
rows = parser.parse_args().rows

rng = np.random.default_rng(0)
weights = np.arange(1, 129, dtype=np.float32) ** -0.2
passages = rng.standard_normal((rows, 128), np.float32) * weights
questions = rng.standard_normal((20, 128), np.float32) * weights
EMBEDDED = 32


def rerank(question: NDArray[np.float32], candidates: NDArray[np.int64]) -> NDArray[np.int64]:
    """The ten candidates that the costly model likes best."""
    return candidates[bbc.top_k(passages[candidates] @ question, 10, largest=True).ids]


index = bbc.Index.build(passages[:, :EMBEDDED], metric="ip")
ideal = [rerank(question, np.arange(rows)) for question in questions]

print("Share of the re-ranker's ten best passages that it finds among k candidates")
for k in (100, 1_000, 10_000):
    # The re-ranker brings its own scores, so the index need not compute any.
    candidates = index.search_ids(questions[:, :EMBEDDED], k)
    hits = [np.isin(best, rerank(*asked)) for best, *asked in zip(ideal, questions, candidates, strict=True)]
    print(f"k = {k:,}: {np.mean(hits):.1%}")
