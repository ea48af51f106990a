"""One of MPyC's parties. Party 0 shares both matrices, and alone learns their product.

Usage: shamir.py N PRIME, and MPyC's own flags. Party 0 reads the files `a` and `b`, writes `product`,
and prints the seconds.
"""

import sys
import time

import numpy as np
from mpyc.runtime import mpc


async def main(n: int, prime: int) -> None:
    secret = mpc.SecFld(modulus=prime)
    owner = mpc.pid == 0
    inputs = [np.fromfile(name, np.int64).reshape(n, n) if owner else np.zeros((n, n), int) for name in "ab"]
    await mpc.start()
    began = time.perf_counter()
    a, b = (mpc.input(secret.array(matrix), senders=0) for matrix in inputs)
    product = await mpc.output(a @ b, receivers=0)
    if owner:
        print(time.perf_counter() - began)
        product.value.astype(np.int64).tofile("product")
    await mpc.shutdown()


mpc.run(main(int(sys.argv[1]), int(sys.argv[2])))
