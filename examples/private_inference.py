"""Classifies handwritten digits that no worker sees, with a model that anyone may see.

Public weights need no masks, so two trust domains suffice. The workers do the linear layers. Biases and
activations, whose cost is small beside them, stay here.
"""

import warnings
from contextlib import ExitStack

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import sdmm

pixels, digits = load_digits(return_X_y=True)
known, images, known_labels, labels = train_test_split(pixels / 16, digits, random_state=0)
network = MLPClassifier((64, 32), learning_rate_init=0.01, tol=1e-2, random_state=0).fit(known, known_labels)

if __name__ == "__main__":
    # The server warns of every operand that is left unmasked. Here that is meant.
    warnings.filterwarnings("ignore", "A is public", sdmm.ServerWarning)

    with sdmm.connect() as pool, ExitStack() as tidying:
        layers = []
        for weights in network.coefs_:
            layers.append(pool.host(weights.T, t=1, public="a", precision="single"))
            tidying.callback(layers[-1].delete)

        activations = images.T  # One image in each column.
        for layer, bias in zip(layers, network.intercepts_, strict=True):
            scores = layer @ activations + bias[:, None]
            activations = np.maximum(scores, 0)
        domains = {row["domain"] for layer in layers for row in layer.describe()["domains"]}

    predictions = scores.argmax(axis=0)
    same = np.sum(predictions == network.predict(images))
    print(f"{len(layers)} layers on {len(domains)} trust domains")
    print(f"{same} of {len(images)} predictions are the same as scikit-learn's")
    print(f"{np.sum(predictions == labels)} are right")
