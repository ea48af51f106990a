"""Prints segment.txt from the documented format alone: a stored segment, and every share that it gives."""

import struct
from collections.abc import Iterator

PRIMES = [1073741789, 1073741783]
POINTS = [2, 3, 5, 7, 11]
DOMAINS = ["north", "south", "west", "öst", "x"]
SEED = [0x01020304 * n for n in range(1, 9)]
ROWS = [[1, -2, 3], [4, 5, -6], [7, 8, 9]]


def chacha20(key: list[int], stream: int) -> Iterator[int]:
    def quarter(x: list[int], a: int, b: int, c: int, d: int) -> None:
        for into, source, mixed, shift in ((a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)):
            x[into] = (x[into] + x[source]) % 2**32
            x[mixed] ^= x[into]
            x[mixed] = (x[mixed] << shift | x[mixed] >> 32 - shift) % 2**32

    for block in range(2**32):
        start = [*struct.unpack("<4I", b"expand 32-byte k"), *key, block, 0, stream, 0]
        x = start.copy()
        for _ in range(10):
            for step in (0, 1):
                for i in range(4):
                    quarter(x, *(4 * row + (i + step * row) % 4 for row in range(4)))
        yield from ((u + v) % 2**32 for u, v in zip(start, x, strict=True))


def listed(words: list[int]) -> list[int]:
    return [len(words), *words]


words = [1, 10, 0, 20, 0, len(DOMAINS)]
for domain in DOMAINS:
    words += listed([ord(c) for c in domain])
words += [len(ROWS), len(PRIMES)]
for p in PRIMES:  # K = 2 and T = 1: f = A0 + A1·x + R·x², and g = B + S·x².
    words += listed([1, p, 2, 1, 1, 1, 0, 0, 1, 0, len(POINTS), 0, 1, 2, 0, 2, *POINTS])
words += SEED + listed([])
words += [0] * (-len(words) % 3) + [x % p for p in PRIMES for row in ROWS for x in row]
print(*words)

for stream, p in enumerate(PRIMES):
    residues = (w * p >> 32 for w in chacha20(SEED, stream) if w * p % 2**32 >= 2**32 % p)
    terms = list(zip(ROWS[0] + ROWS[1], ROWS[2] + [0, 0, 0], residues, strict=False))
    for x in POINTS:
        print(*((top + bottom * x + mask * x * x) % p for top, bottom, mask in terms))
