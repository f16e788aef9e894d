"""The fleet commands of the collector on this host."""

from __future__ import annotations

import json
from typing import NamedTuple

from ansible.module_utils.catchment_fleet_file import Tables, parse, write
from ansible.module_utils.catchment_service import CatchmentError, Service, attempt, run

COLLECTOR = Service("collector")


class Problem(NamedTuple):
    location: str
    # None if the location's own service is at fault.
    probe: str | None
    message: str

    def __str__(self) -> str:
        return f"{self.location}{', probe ' + self.probe if self.probe else ''}: {self.message}"


def export() -> Tables:
    return parse(run(*COLLECTOR.command("export")))


def apply(tables: Tables, missing: str) -> bool:
    """Tell whether the fleet changed. The collector's errors never quote a secret."""
    return (
        run(*COLLECTOR.command("apply", "-", "--missing", missing), stdin=write(tables)).splitlines()[-1] == "changed"
    )


def push(locations: list[str]) -> tuple[bool, list[Problem]]:
    """Tell whether any server changed, and which could not be read.

    A push reads every probe by the path that pulls take, so it also proves each address, pin, token and firewall.
    """
    if not locations:
        return False, []
    done = attempt(*COLLECTOR.command("push", "--json", "--", *locations))
    if not done.stdout:
        raise CatchmentError(f"The push failed: {done.stderr.strip() or done.returncode}")
    pushed = json.loads(done.stdout)["locations"]
    problems = [Problem(one["location"], each["probe"], each["message"]) for one in pushed for each in one["problems"]]
    return any(one["changes"] for one in pushed), problems
