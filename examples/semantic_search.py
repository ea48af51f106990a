"""Finds words by their meaning. No worker sees a definition, a question, a filter, or what was found.

The definitions are those of Princeton's WordNet, from Debian's wordnet-base. They are embedded on this
machine, by the small model in wordllama's wheel. Usage: semantic_search.py [N], to take every Nth of them.
"""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
import wordllama
from numpy.typing import NDArray

import sdmm

logging.getLogger().setLevel(logging.WARNING)  # Importing wordllama lowers it.

QUESTIONS = ["a large bird that hunts at night", "to cook in hot oil", "unable to sleep", "a boat with sails"]
K = 10


class Entry(NamedTuple):
    word: str
    part_of_speech: str
    definition: str


def dictionary() -> Iterator[Entry]:
    for part in "noun", "verb", "adj", "adv":
        for line in Path(f"/usr/share/wordnet/data.{part}").read_text().splitlines():
            if not line.startswith(" "):  # The licence is indented.
                fields, _, gloss = line.partition(" | ")
                yield Entry(fields.split()[4].replace("_", " "), part, gloss.split(";")[0].strip())


def embed(texts: list[str]) -> NDArray[Any]:
    # The wheel holds the tokenizer too, which `load` finds only when this folder is its cache.
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    return np.asarray(model.embed(texts))


def difference_from_faiss(
    found: sdmm.Top, questions: NDArray[Any], vectors: NDArray[Any], allowed: NDArray[Any]
) -> float:
    """Compares the cosines of the rows found with those of FAISS's rows, since tied rows may differ."""
    questions, vectors = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (questions, vectors))
    exact = faiss.IndexFlatIP(vectors.shape[1])
    exact.add(vectors[allowed])
    best, _ = exact.search(questions, K)
    cosines = np.einsum("qd,qkd->qk", questions, vectors[found.indices])
    return float(np.abs([cosines - best, found.values - best]).max())


if __name__ == "__main__":
    entries = list(dictionary())[:: int(sys.argv[1]) if sys.argv[1:] else 1]
    texts = QUESTIONS + [entry.definition for entry in entries]
    questions, vectors = np.split(embed(texts), [len(QUESTIONS)])
    is_verb = np.array([entry.part_of_speech == "verb" for entry in entries])

    with sdmm.connect() as pool:
        # Half precision takes one run of the code, and errs far less than the model does.
        index = pool.host(vectors, t=1, precision="half", metric="cosine", name="wordnet")
        try:
            anywhere = index.search(questions, K)
            among_verbs = index.search(questions, K, among=is_verb)
            index.remove(anywhere.indices[:, 0])
            after_removal = index.search(questions, K)
        finally:
            index.delete()

    rows = np.arange(len(entries))
    for title, found, allowed in [
        (f"Among {len(entries)} definitions", anywhere, rows),
        ("Among the verbs", among_verbs, rows[is_verb]),
        ("With each best answer removed", after_removal, np.setdiff1d(rows, anywhere.indices[:, 0])),
    ]:
        print(f"{title}:")
        for question, best, scores in zip(QUESTIONS, *found, strict=True):
            word, part, definition = entries[best[0]]
            print(f"  {question:32} {scores[0]:.3f}  {word} ({part}): {definition}")
        difference = difference_from_faiss(found, questions, vectors, allowed)
        print(f"  largest difference from FAISS's {K} best cosines: {difference:.1e}")
