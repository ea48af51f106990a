"""Checks a product with NumPy and Python's integers alone, in time linear in its inputs."""

import numpy as np
from harness import Array

# A prime of 30 bits with the roots of unity for every M up to 16.
PRIME = 1_068_827_761
# A wrong integer product passes with a chance of 2⁻¹⁶ for each vector.
VECTORS, DIGIT = 3, 16
# Entries that are widened at a time, which bounds the memory that a check takes.
BLOCK = 1 << 22

random = np.random.default_rng()


def check(a: Array, b: Array, product: Array, modulus: int | None = None) -> None:
    """Freivalds' test: the product times random vectors, against A times B times them."""
    if product.shape != (a.shape[0], b.shape[1]):
        raise AssertionError(f"the product has the shape {product.shape}")
    vectors = random.integers(1 << DIGIT, size=(b.shape[1], VECTORS))
    if product.dtype.kind == "f":
        found, expected = (
            x.astype(float) @ y for x, y in [(product, vectors), (a, b @ vectors.astype(float))]
        )
        right = np.abs(found - expected).max() <= 256 * np.finfo(product.dtype).eps * np.abs(expected).max()
    else:
        difference = exact(product, vectors) - exact(a, exact(b, vectors))
        right = not (difference % modulus if modulus else difference).any()
    if not right:
        raise AssertionError("the product is wrong")


def exact(matrix: Array, vectors: Array) -> Array:
    """The product over the integers, by floating-point products of digits too small to round."""
    rows, inner = matrix.shape
    across = min(inner, 1 << (52 - 2 * DIGIT))
    down = max(BLOCK // across, 1)
    total = np.zeros((rows, vectors.shape[1]), dtype=object)
    for left in range(0, inner, across):
        columns = digits(vectors[left : left + across])
        for top in range(0, rows, down):
            for i, block in enumerate(digits(matrix[top : top + down, left : left + across])):
                for j, column in enumerate(columns):
                    total[top : top + down] += (block @ column).astype(np.int64).astype(object) << DIGIT * (
                        i + j
                    )
    return total


def digits(integers: Array) -> list[Array]:
    """Least first. The last one carries the sign."""
    found = []
    while max(-int(integers.min()), int(integers.max())) >> DIGIT:
        found.append((integers & (1 << DIGIT) - 1).astype(float))
        integers = integers >> DIGIT
    return [*found, integers.astype(float)]
