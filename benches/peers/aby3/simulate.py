"""A product of secret 64-bit integers in SecretFlow SPU's simulator: three ABY3 parties, as threads.

Usage: simulate.py N. Reads the files `a` and `b`, writes `product`, and prints the seconds.
"""

import sys
import time

import jax
import numpy as np
from spu import libspu
from spu.utils.simulation import Simulator, sim_jax

jax.config.update("jax_enable_x64", True)
n = int(sys.argv[1])
a, b = (np.fromfile(name, np.int64).reshape(n, n) for name in "ab")
multiply = sim_jax(Simulator.simple(3, libspu.ProtocolKind.ABY3, libspu.FieldType.FM64), jax.numpy.matmul)
multiply(a[:2, :2], b[:2, :2])  # Starting JAX and the compiler is no part of a job.

began = time.perf_counter()
product = multiply(a, b)
print(time.perf_counter() - began)
product.astype(np.int64).tofile("product")
