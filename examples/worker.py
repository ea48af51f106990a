"""A whole worker. It has no TLS and no secret, so it listens on loopback. Usage: worker.py PORT"""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np


class Worker(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:  # /healthz
        self.reply(b"ok\n")

    def do_POST(self) -> None:  # /v1/multiply
        body = self.rfile.read(int(self.headers["Content-Length"]))
        words = np.frombuffer(body, "<u4").astype(object)  # Python's integers cannot overflow.
        p, rows, inner, cols = words[:4]
        right, left = np.split(words[4:], [inner * cols])
        product = left.reshape(rows, inner) @ right.reshape(inner, cols) % p
        self.reply(product.astype("<u4").tobytes())

    def reply(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Worker).serve_forever()
