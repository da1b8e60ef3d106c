"""Mines training data from one example: fetch its neighbours, then search on without them.

The corpus is generated, as documents on 20 topics. With real data, `corpus` is the embeddings of
your documents and `example` is the embedding of one that you want more of.
"""

import argparse

import bbc
import numpy as np

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=500_000, help="documents in the corpus")
rows = parser.parse_args().rows

rng = np.random.default_rng(0)
topics = rng.integers(20, size=rows)
corpus = rng.normal(size=(20, 96))[topics] + 1.2 * rng.normal(size=(rows, 96))
example = corpus[0]

index = bbc.Index.build(corpus, metric="cosine")

query, mined = example, np.empty(0, np.int64)
for step in range(1, 4):
    # A training set has no order, so the ids alone will do.
    found = index.search_ids(query, rows // 100, deny=mined)
    mined = np.concatenate([mined, found])
    print(f"round {step}, {len(mined):,} documents, on topic: {np.mean(topics[mined] == topics[0]):.1%}")
    # The mean of what was found stands for the topic better than one example does.
    query = index.get(mined).mean(axis=0)
