"""Curates real text from a few sentences, with the embedding model all-MiniLM-L6-v2 (Apache-2.0).

    pip install onnxruntime 'tokenizers<1' huggingface_hub pyarrow
    python mine_text.py --seeds "Open a network connection." "Send a request to a server."

The corpus is the docstrings of Python's standard library, so only the model is downloaded. Each is
known by a text id, its file and line. The steps are: remove near-duplicates, remove what leaks a test
set, mine from seeds, mark good and bad rows, mine again, and join the result with the texts.
"""

import argparse
import ast
import sysconfig
from pathlib import Path

import bbc
import numpy as np
import onnxruntime
import pyarrow as pa
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
SEEDS = ["What day of the week is it?", "Make this file smaller.", "Talk to a mail server."]
TEST_SET = ["Return the day of the week.", "Compress a block of data."]
DOCUMENTED = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef


def docstrings() -> dict[str, str]:
    """The first paragraph of each docstring, by its place."""
    library, found = Path(sysconfig.get_path("stdlib")), {}
    for path in sorted(library.rglob("*.py")):
        name = path.relative_to(library)
        if not {"test", "tests", "idle_test", "site-packages"} & set(name.parts):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
                    found[f"{name}:{node.lineno}"] = " ".join(text.split("\n\n")[0].split())
    return found


def embed(texts: list[str]) -> NDArray[np.float32]:
    """The sum of each text's token states, which under cosine is as good as their mean."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.enable_padding()
    tokenizer.enable_truncation(64)
    model, parts = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx")), []
    for start in range(0, len(texts), 32):
        batch = tokenizer.encode_batch(texts[start : start + 32])
        tokens, mask = np.array([(text.ids, text.attention_mask) for text in batch], np.int64).swapaxes(0, 1)
        states = model.run(None, {"input_ids": tokens, "attention_mask": mask, "token_type_ids": 0 * mask})[0]
        parts.append((states * mask[..., None]).sum(axis=1, dtype=np.float32))
    return np.concatenate(parts)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--seeds", nargs="+", default=SEEDS, help="sentences of the kind to find")
parser.add_argument("-n", type=int, default=300, help="the distinct rows to mine")
parser.add_argument("--unwanted", default="class", help="a word that marks a mined row as bad")
args = parser.parse_args()

corpus = docstrings()
# Texts of like length need less padding.
places = sorted(corpus, key=lambda place: len(corpus[place]))
index = bbc.Index.build(embed([corpus[place] for place in places]), ids=places, metric="cosine")

# Of each set of copies, the longest stays.
twins = index.duplicates(0.95, order=places[::-1])
leaks = np.concatenate([found.ids for found in index.search_range(embed(TEST_SET), 0.8)])
print(f"Of {len(index):,} docstrings, {index.remove(twins.ids):,} repeat another")
print(f"Of the others, {index.remove(leaks)} leak the test set")

first = index.mine(embed(args.seeds), args.n)
# A person would look at the rows here. A word stands in for that.
is_bad = np.array([args.unwanted in corpus[place].lower() for place in first.ids])
liked, disliked = first.ids[~is_bad][:30], first.ids[is_bad]
mined = index.mine(index.get(liked), args.n, avoid=index.get(disliked), distinct=0.85)
for name, ids in ("the seeds", first.ids), (f"{len(liked)} good and {len(disliked)} bad rows", mined.ids):
    print(
        f"From {name}: {len(ids)} rows, of which {sum(args.unwanted in corpus[place].lower() for place in ids)} are bad"
    )

texts = pa.table({"id": pa.array(corpus, pa.large_string()), "text": list(corpus.values())})
for row in mined.to_arrow().join(texts, "id").sort_by([("score", "descending")]).to_pylist()[30::30]:
    print(f"  {row['score']:.2f}  {row['id']:32} {row['text'][:80]}")
