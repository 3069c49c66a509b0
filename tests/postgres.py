"""A PostgreSQL server of the tests' own, on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path


def _programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    assert found[-1], "This test needs PostgreSQL. On Debian: apt-get install postgresql"
    return Path(found[-1]).parent


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def server():
    """Gives a function that runs a script, and returns the lines that it prints."""
    programs, port = _programs(), _free_port()
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root

    def run(program, *arguments, script=None):
        command = [programs / program, *arguments]
        done = subprocess.run(
            command, input=script, user=user, cwd=folder, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        run("initdb", "-D", "data", "-U", "tests", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync")
        settings = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", settings)
        address = f"postgresql://tests@127.0.0.1:{port}/postgres"
        try:
            yield lambda script: run("psql", "-XAtq", "-vON_ERROR_STOP=1", address, script=script)
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")
