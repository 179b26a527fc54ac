"""Real servers on loopback that links pass through: nats-server, nginx and tinyproxy."""

import contextlib
import datetime
import ipaddress
import json
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.daemons import PATIENCE_SECONDS, wait_for

# For a daemon's environment: the machine's own proxy must never be dialled.
NO_PROXIES = {name: "" for name in os.environ if name.lower().endswith("_proxy")}


class Server:
    def __init__(self, command, port, log):
        self.command, self.port, self._log = command, port, log
        self.process = None

    def start(self):
        def listens():
            assert self.process.poll() is None, self.log
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        with open(self._log, "ab") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_for(listens, what=f"{self.command[0]} to listen")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text(errors="replace")


class Servers(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="peerd-servers-")))

    def port(self):
        """A port that stays reserved, even while its server is down. Only one who names it can listen."""
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def _start(self, program, flags, port, config):
        found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
        if found is None:
            pytest.skip(f"this test needs {program}")
        file = self.directory / f"{port}.conf"
        file.write_text(config)
        server = Server([found, *flags, "-c", str(file)], port, file.with_suffix(".log"))
        self.callback(lambda: server.process and server.kill())
        return server.start()

    def nats(self, config=""):
        port = self.port()
        server = self._start("nats-server", [], port, f"listen: 127.0.0.1:{port}\n{config}\n")
        server.url = f"nats://127.0.0.1:{port}"
        return server

    def nginx(self, port, body):
        """One `server` block that holds `body`, in a single process."""
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        scratch = "".join(f"{kind}_temp_path {self.directory}/{kind};" for kind in kinds)
        config = f"""
            daemon off; master_process off; pid {self.directory}/{port}.pid; events {{}}
            http {{ access_log off; {scratch} server {{ {body} }} }}
        """
        return self._start("nginx", ["-e", "stderr"], port, config)

    def tinyproxy(self, config=""):
        port = self.port()
        return self._start("tinyproxy", ["-d"], port, f"Port {port}\nListen 127.0.0.1\n{config}\n")

    def certificate(self):
        """The files of a self-signed certificate for 127.0.0.1, and of its key."""
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name.from_rfc4514_string("CN=test")
        years = datetime.datetime(2000, 1, 1), datetime.datetime(2999, 1, 1)
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *years).add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        files = self.directory / "certificate.pem", self.directory / "key.pem"
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        files[0].write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
        files[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
        return files


class Tap:
    """Another client of a NATS server, which subscribes to everything."""

    def __init__(self, server):
        self._socket = socket.create_connection(("127.0.0.1", server.port), PATIENCE_SECONDS)
        self._file = self._socket.makefile("rb")
        options = json.dumps({"verbose": False, "echo": False}).encode()
        self._socket.sendall(b"CONNECT %s\r\nSUB > 1\r\n" % options)
        self.messages = []
        self.catch_up()

    def catch_up(self):
        """Every subject and payload that the server has passed on so far."""
        self._socket.sendall(b"PING\r\n")
        while (words := self._file.readline().split())[0] != b"PONG":
            if words[0] == b"MSG":
                self.messages.append((words[1].decode(), self._file.read(int(words[-1]) + 2)[:-2]))
        return self.messages

    def publish(self, subject, payload):
        self._socket.sendall(b"PUB %s %d\r\n%s\r\n" % (subject.encode(), len(payload), payload))

    def close(self):
        self._file.close()
        self._socket.close()


def carry(source, target, size):
    """Checks that a tuple of `size` random bytes gets from one daemon to another."""
    body = os.urandom(size)
    with source.connect("cbor") as sender, target.connect("cbor") as taker:
        sender.call("out", tuple=["parcel", body], host=target.name, wait=True)
        assert taker.call("in", pattern=["parcel", {"$any": True}], timeout=0)["tuple"] == ["parcel", body]


def failure(daemon, address):
    """Waits until a `--peer` has failed, and returns the reason."""

    def reason():
        return next(dial["reason"] for dial in daemon.call("inspect")["dials"] if dial["address"] == address)

    return wait_for(reason, what=f"{address} to fail")
