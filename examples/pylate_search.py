"""Searches a few sentences with PyLate and ColBERTv2 (MIT), with bbc as the index.

pip install pylate
"""

import tempfile

import bbc.pylate
from pylate import models, retrieve

DOCUMENTS = {
    "dns": "The Domain Name System turns host names into addresses.",
    "gzip": "gzip makes files smaller by finding strings that repeat.",
    "cron": "cron starts programs at fixed times.",
    "smtp": "Mail servers pass messages to each other by SMTP.",
}
QUESTIONS = ["How do I compress a file?", "Which protocol delivers mail?"]

model = models.ColBERT("colbert-ir/colbertv2.0")
with tempfile.TemporaryDirectory() as folder:
    index = bbc.pylate.Index(index_folder=folder, index_name="tools", override=True)
    index.add_documents(
        documents_ids=list(DOCUMENTS), documents_embeddings=model.encode(list(DOCUMENTS.values()), is_query=False)
    )
    found = retrieve.ColBERT(index=index).retrieve(queries_embeddings=model.encode(QUESTIONS, is_query=True), k=2)
for question, hits in zip(QUESTIONS, found, strict=True):
    print(question, *(f"{hit['id']} {hit['score']:.1f}" for hit in hits), sep="\n  ")
