"""Searches patients' notes by meaning. No worker sees a note, a question, or which notes were found.

The notes are made up here. They are embedded on this machine, by the small model in wordllama's wheel.
"""

import logging
from itertools import product
from pathlib import Path

import numpy as np
import wordllama

import sdmm

logging.getLogger().setLevel(logging.WARNING)  # Importing wordllama lowers it.

PATIENTS = ["A child", "A student", "A nurse", "A farmer", "A retired pilot", "A chef", "A bus driver"]
COMPLAINTS = [
    "has chest pain and an irregular heartbeat",
    "cannot sleep and lies awake at night",
    "broke an ankle falling off a ladder",
    "has an itchy red rash on both arms",
    "is coughing and short of breath",
    "has blurred vision in one eye",
    "feels sick and vomits after meals",
    "has a swollen gum and an aching tooth",
]
SINCE = ["since Monday", "after a holiday", "for the second time", "according to a neighbour", "as of today"]
NOTES = [" ".join(words) for words in product(PATIENTS, COMPLAINTS, SINCE)]
QUESTIONS = ["cardiac trouble", "insomnia", "leg fracture", "skin allergy", "poor eyesight", "dental care"]

# The wheel holds the tokenizer too, which `load` finds only when this folder is its cache.
model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
notes = model.embed(NOTES, norm=True)
questions = model.embed(QUESTIONS, norm=True)

if __name__ == "__main__":
    with sdmm.connect() as pool:
        # Half precision takes one run of the code, and errs far less than the model does.
        index = pool.host(notes, t=1, precision="half", name="notes")
        try:
            found, scores = index.top(questions.T, 10)
        finally:
            index.delete()

    for question, rows, values in zip(QUESTIONS, found, scores, strict=True):
        print(f"{question:16} {values[0]:.4f}  {NOTES[rows[0]]}")
    exact = np.argsort(-(questions @ notes.T))[:, :10]
    recall = np.mean([np.isin(best, rows) for best, rows in zip(exact, found, strict=True)])
    print(f"recall@10 against exact float search of {len(NOTES)} notes: {recall:.3f}")
