"""One of Catchment's services on this host, as the modules in library/ see it."""

from __future__ import annotations

import http.client
import ipaddress
import os
import socket
import ssl
import struct
import subprocess
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Callable, NamedTuple

from ansible.module_utils.basic import AnsibleModule

SERVICE_ARGUMENT = {"required": True, "choices": ["probe", "middleware", "collector"]}
# A login's locale, proxies and time zone must not change what a program does or prints.
ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C", "TZ": "UTC"}
TIMEOUT_S = 10
TCP_LISTEN = "0A"


class CatchmentError(Exception):
    """A failure whose text is for the operator, and holds no secret."""


def answer(module: AnsibleModule, work: Callable[[AnsibleModule], dict[str, Any]]) -> None:
    """End the module with the result of its work, or with the cause of its failure."""
    try:
        result = work(module)
    except (CatchmentError, OSError) as error:
        module.fail_json(msg=str(error))
    module.exit_json(**result)


def attempt(*command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=ENVIRONMENT,
        cwd="/",
        check=False,
    )


def run(*command: str, stdin: str = "") -> str:
    done = attempt(*command, stdin=stdin)
    if done.returncode != 0:
        raise CatchmentError(f"`{' '.join(command)}` failed: {done.stderr.strip() or done.returncode}")
    return done.stdout


class Address(NamedTuple):
    ip: str
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"


class Service:
    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.name = f"catchment-{kind}"
        self.program = Path("/usr/bin", self.name)
        self.settings = Path(f"/etc/catchment/{kind}.toml")
        self.credentials = Path(f"/etc/catchment/{kind}-credentials")

    def command(self, *arguments: str) -> list[str]:
        """Run as the service's user, so that its files stay its own."""
        return ["runuser", "-u", self.name, "--", self.name, "--config", str(self.settings), *arguments]

    def unit_property(self, name: str) -> str:
        return run("systemctl", "show", "--value", f"--property={name}", self.name).strip()

    def pid(self) -> int:
        return int(self.unit_property("MainPID"))

    def was_pushed_to(self) -> bool:
        """Tell whether it ever had a reader: a collector's first push leaves one of these files."""
        return any(Path("/var/lib", self.name, file).exists() for file in ("anycasts.json", "probes.json"))

    def tokens(self) -> list[str]:
        """List them from the oldest to the newest."""
        return (self.credentials / "tokens").read_text().split()

    def listening(self) -> Address | None:
        """Find where it listens, which differs from its settings until it is restarted."""
        process = Path(f"/proc/{self.pid()}")
        sockets = set()
        for descriptor in process.glob("fd/*"):
            with suppress(FileNotFoundError):
                sockets.add(os.readlink(descriptor))
        for table in process.glob("net/tcp*"):
            with table.open() as lines:
                for fields in map(str.split, lines):
                    if fields[3] == TCP_LISTEN and f"socket:[{fields[9]}]" in sockets:
                        words, port = fields[1].split(":")
                        # The kernel prints each 32 bits of the address as a number in the machine's byte order.
                        ip = b"".join(
                            struct.pack("=I", word) for (word,) in struct.iter_unpack("!I", bytes.fromhex(words))
                        )
                        return Address(str(ipaddress.ip_address(ip)), int(port, 16))
        return None

    def get(self, path: str, tls: ssl.SSLContext | None, token: str = "") -> str:
        address = self.listening()
        if address is None:
            raise CatchmentError("it is not listening")
        try:
            with closing(http.client.HTTPConnection(*address)) as connection:
                connection.sock = socket.create_connection(address, TIMEOUT_S)
                if tls:
                    connection.sock = tls.wrap_socket(connection.sock, server_hostname="localhost")
                connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
                response = connection.getresponse()
                if response.status != http.client.OK:
                    raise CatchmentError(f"it answers {path} at {address} with {response.status} {response.reason}")
                return response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            raise CatchmentError(f"it does not answer at {address}: {error}") from error

    def metrics(self, token: str) -> dict[str, float]:
        """Read those without labels from a probe or a middleware, which must show its own certificate."""
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.load_verify_locations(cadata=(self.credentials / "certificate.pem").read_text())
        prefix = f"catchment_{self.kind}_"
        lines = (line.split() for line in self.get("/metrics", tls, token).splitlines() if "{" not in line)
        return {
            fields[0][len(prefix) :]: float(fields[1]) for fields in lines if fields and fields[0].startswith(prefix)
        }
