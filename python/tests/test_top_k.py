"""`top_k` equals a stable sort, also on values that float32 cannot tell apart."""

import bbc
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")
SHAPE = (2, 3, 500)
SCORES = {
    "float32": lambda rng: rng.normal(size=SHAPE).astype(np.float32),
    "float16": lambda rng: rng.normal(size=SHAPE).astype(np.float16),
    "bool": lambda rng: rng.random(SHAPE) < 0.5,
    "signed zeros": lambda rng: rng.choice(np.float32([-0.0, 0.0, 1, -1]), SHAPE),
    "float64": lambda rng: rng.normal(size=SHAPE),
    "close float64": lambda rng: 1 + rng.integers(300, size=SHAPE) * 1e-9,
    "huge and tiny": lambda rng: rng.normal(size=SHAPE) * 10.0 ** rng.choice([-300, 0, 300], SHAPE),
    "big-endian, reversed": lambda rng: rng.normal(size=SHAPE).astype(">f8")[..., ::-1],
    "int32": lambda rng: 2**30 + rng.integers(300, size=SHAPE, dtype=np.int32),
    "least int64": lambda rng: -(2**63) + rng.integers(300, size=SHAPE),
    "most uint64": lambda rng: ~rng.integers(300, size=SHAPE, dtype=np.uint64),
}


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("kind", SCORES)
def test_any_dtype_along_the_last_axis(kind, largest):
    scores = SCORES[kind](np.random.default_rng(0))
    rows = scores.reshape(-1, SHAPE[-1]).tolist()
    ranked = np.reshape([sorted(range(len(row)), key=row.__getitem__, reverse=largest) for row in rows], SHAPE)
    for k in (0, 1, 100, 499, 500, 10**30):
        for part in ((), (1, 2)):
            found, expected = bbc.top_k(scores[part], k, largest=largest), ranked[part][..., :k]
            np.testing.assert_array_equal(found.ids, expected, strict=True)
            np.testing.assert_array_equal(found.scores, np.take_along_axis(scores[part], expected, -1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_empty_axes_and_nan(dtype):
    assert bbc.top_k(np.empty((0, 9), dtype), 4).ids.shape == (0, 4)
    assert bbc.top_k(np.empty((3, 0), dtype), 4).ids.shape == (3, 0)
    with pytest.raises(ValueError, match=r"row 1.*NaN"):
        bbc.top_k(np.array([[1, 2], [3, np.nan]], dtype), 1)
    with pytest.raises(ValueError, match="array"):
        bbc.top_k(dtype(1), 1)
