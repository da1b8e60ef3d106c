"""Recommends by inner product: for each user, thousands of unseen items in stock for a ranker to choose from.

The factors are generated. With real data they come from matrix factorisation or a two-tower model.
"""

import argparse

import bbc
import numpy as np

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=500_000, help="items in the catalogue")
rows = parser.parse_args().rows
K = 5_000

rng = np.random.default_rng(0)
genres = rng.normal(size=(50, 64))
popularity = rng.lognormal(sigma=0.3, size=(rows, 1))
items = (genres[rng.integers(50, size=rows)] + rng.normal(size=(rows, 64))) * popularity
users = rng.dirichlet(np.full(50, 0.05), size=100) @ genres
item_ids = 1_000_000 + np.arange(rows)

index = bbc.Index.build(items, metric="ip", ids=item_ids)
sold_out = index.select(rng.choice(item_ids, rows // 10, replace=False))
# A list of items for each user. A SciPy sparse matrix of users by items would do too.
seen = [rng.choice(liked, rng.integers(200)) for liked in index.search_ids(users, 1_000)]

scores, ids = found = index.search(users, K, deny=sold_out, exclude=seen)
print(f"user 0: items {ids[0, :3]} lead, with scores {scores[0, :3]}")

truth = index.search_ids(users, K, deny=sold_out, exclude=seen, recall=1.0)
print(f"recall: {np.mean([np.isin(true, found) for true, found in zip(truth, ids, strict=True)]):.1%}")
print(f"the search's own estimate: {found.recall.mean():.1%}")

# The catalogue changes without a rebuild.
(new_id,) = index.add(10 * users[0])
index.remove(ids[0, :3])
print(f"after adding item {new_id} and removing those: items {index.search(users[0], K, deny=sold_out).ids[:3]} lead")
