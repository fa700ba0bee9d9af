"""Stands in for `perpro`: has `fork_server.py` run the command, and passes on its signals and its exit status."""

import json
import os
import signal
import socket
import sys

with socket.socket(socket.AF_UNIX) as server:
    server.connect(sys.argv[1])
    socket.send_fds(server, [b"."], [0, 1, 2])
    request = [["perpro", *sys.argv[2:]], os.path.realpath("."), dict(os.environ), os.umask(0)]
    server.sendall(json.dumps(request).encode() + b"\n")
    answers = server.makefile()
    pid = int(answers.readline())
    signal.signal(signal.SIGTERM, lambda number, _: os.kill(pid, number))
    sys.exit(int(answers.read() or 70))  # the socket closes when the command's process has ended
