"""The real `umbridge` server, on the listening socket whose descriptor is its first argument.

The second is the number of solves that it runs at once.
"""

import socket
import sys
import time
from pathlib import Path

import umbridge
from aiohttp import web


class Forward(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [2]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return True

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return [sens[1] * 4.0 ** -config["level"] / 2, sens[1]]

    def __call__(self, parameters, config):
        y, x = parameters[0]
        time.sleep(config.get("pause", 0))
        if x > config.get("slow_above", 99):
            with Path(config["log"]).open("a") as log:
                print(x, file=log)
            time.sleep(config["seconds"])
        if x > config.get("odd_above", 99):
            return [[float("nan"), float(config["odd"])]]
        if x > config.get("breaks_above", 99):
            raise ArithmeticError("diverged")
        return [[0.0, x + 4.0 ** -config["level"] * (1 + y / 2)]]


# serve_models has no way to choose an interface, and would listen on all of them.
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=socket.socket(fileno=int(sys.argv[1])), print=None)
umbridge.serve_models([Forward("forward")], max_workers=int(sys.argv[2]))
