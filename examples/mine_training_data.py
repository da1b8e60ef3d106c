"""Mines a training set from a few hundred seed examples, in one call.

The corpus is generated, as documents on 20 topics, of which the first is the most uniform. With real
data, `corpus` is the embeddings of your documents, and `seeds` those of the ones that you want more of.
"""

import argparse

import bbc
import numpy as np

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=500_000, help="documents in the corpus")
rows = parser.parse_args().rows
WANTED = 3

rng = np.random.default_rng(0)
topics = rng.integers(20, size=rows)
spread = np.where(topics == 0, 0.9, 1.2)[:, None]
corpus = rng.normal(size=(20, 96))[topics] + spread * rng.normal(size=(rows, 96))
labelled = np.flatnonzero(topics < WANTED)[:300]

index = bbc.Index.build(corpus, metric="cosine")

# By rank every seed gets its share. By score the uniform topic, whose rows are nearest to their seeds, takes over.
for by in ("rank", "score"):
    found = topics[index.mine(corpus[labelled], rows // 20, by=by, deny=labelled).ids]
    print(
        f"by {by}, on topic: {np.mean(found < WANTED):.1%}, from each: {np.bincount(found, minlength=WANTED)[:WANTED]}"
    )
