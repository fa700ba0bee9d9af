"""Stands in for `perpro`: has `server.py` run the command, and passes on its signals and its exit status.

Each of the two processes ends when the other does.
"""

import marshal
import os
import signal
import socket
import sys

folder, *arguments = sys.argv[1:]
with socket.socket(socket.AF_UNIX) as server:
    server.connect(f"{folder}/socket")
    lifeline, _ = os.pipe()
    socket.send_fds(server, [b"."], [0, 1, 2, lifeline])
    request = [os.getpid(), ["perpro", *arguments], os.path.realpath("."), dict(os.environ), os.umask(0)]
    server.sendall(marshal.dumps(request))
    answers = server.makefile("rb")
    pid = int(answers.readline())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: os.kill(pid, number))
    sys.exit(int(answers.read() or 70))  # the socket closes when the command's process has ended
