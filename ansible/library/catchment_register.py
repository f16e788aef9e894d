#!/usr/bin/python
"""Describe some locations to the collector on this host, and push to them.

`services` are all that the inventory has at those locations, and `access` tells how to read some of them. The others
stay as they are registered, and what is wrong with them is only a warning.

A `provisional` registration gives a service a reader in the middle of a run. It changes as little as it can, and
never fails: whether windows are pulled is for the wait that follows to judge.
"""

from __future__ import annotations

import time
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_collector import Problem, apply, export, push
from ansible.module_utils.catchment_fleet_file import Tables, encode, table_of, under
from ansible.module_utils.catchment_service import CatchmentError, answer

PUSHES = 3
PAUSE_S = 5


class Registration:
    def __init__(self, module: AnsibleModule) -> None:
        self.module = module
        self.is_provisional: bool = module.params["provisional"]
        self.services: list[dict[str, Any]] = module.params["services"]
        self.access = {(one["kind"], one["host"]): one for one in module.params["access"]}
        self.stored = export()
        self.wanted: Tables = {}
        # Pairs of a location and a probe in its stack, or None for the location's own service.
        self.described: set[tuple[str, str | None]] = set()

    def describe(self, service: dict[str, Any], **more: object) -> bool:
        """Tell whether the service is in the wanted fleet, as it runs or as it was registered."""
        keys, access = tuple(service["table"]), self.access.get((service["kind"], service["host"]))
        if access:
            self.wanted[keys] = table_of(
                url=access["url"], fingerprint=access["fingerprint"], token=access["token"], **more
            )
            self.described.add((service["location"], None if service["is_head"] else service["host"]))
        elif keys in self.stored and ("kind" not in more or self.stored[keys].get("kind") == encode(more["kind"])):
            self.wanted[keys] = dict(self.stored[keys])
        return keys in self.wanted

    def add_location(self, head: dict[str, Any]) -> None:
        name, keys, is_stack = head["location"], tuple(head["table"]), head["kind"] == "middleware"
        if not self.describe(head, kind="stack" if is_stack else "standalone", anycasts=head["announces"]):
            self.module.warn(
                f"Left out: the location {name}. It cannot be registered until a run includes {head['host']}."
            )
            return
        if self.is_provisional and keys in self.stored:
            self.wanted[keys].pop("anycasts", None)
            self.wanted[keys].update({key: value for key, value in self.stored[keys].items() if key == "anycasts"})
        if self.is_provisional and is_stack:
            self.wanted.update(under(self.stored, *keys, "probes"))
        for probe in self.services:
            if (
                probe["location"] == name
                and not probe["is_head"]
                and not self.describe(probe)
                and not self.is_provisional
            ):
                self.module.warn(f"Left out: {probe['host']}, which is not registered until a run includes it.")

    def add_anycasts_and_zones(self) -> None:
        shared: Tables = {(): table_of(zones=self.module.params["zones"])}
        for name, pair in self.module.params["anycasts"].items():
            if not isinstance(pair, dict):
                raise CatchmentError(
                    f"Give the anycast {name} in catchment_anycasts as {{ipv4: ADDRESS, ipv6: ADDRESS}}."
                )
            shared["anycast", name] = table_of(**pair)
        if self.is_provisional:
            # Only a location that the collector lacks may need them, and then only those that it lacks too.
            has_new_location = any(len(keys) == 2 and keys not in self.stored for keys in self.wanted)
            shared = {keys: table for keys, table in shared.items() if has_new_location and not self.stored.get(keys)}
        self.wanted.update(shared)

    def is_ours(self, problem: Problem) -> bool:
        return (problem.location, problem.probe) in self.described

    def push(self) -> tuple[bool, list[Problem]]:
        locations, changed = sorted({keys[1] for keys in under(self.wanted, "locations")}), False
        for pushes in range(1, PUSHES + 1):
            pushed, problems = push(locations)
            changed |= pushed
            if self.is_provisional or pushes == PUSHES or not any(map(self.is_ours, problems)):
                break
            time.sleep(PAUSE_S)
        return changed, problems

    def carry_out(self) -> dict[str, Any]:
        for service in self.services:
            if service["is_head"]:
                self.add_location(service)
        self.add_anycasts_and_zones()
        applied = apply(self.wanted, "keep" if self.is_provisional else self.module.params["missing"])
        pushed, problems = self.push()
        for problem in problems:
            if not self.is_ours(problem) and not (self.is_provisional and problem.probe):
                self.module.warn(f"Left out of the push, since it does not answer: {problem}")
        faults = [str(problem) for problem in problems if self.is_ours(problem)]
        if faults:
            raise CatchmentError("The collector cannot read " + "; ".join(faults))
        return {"changed": applied or pushed}


def register(module: AnsibleModule) -> dict[str, Any]:
    try:
        return Registration(module).carry_out()
    except CatchmentError as error:
        if not module.params["provisional"]:
            raise
        module.warn(str(error))
        return {}


if __name__ == "__main__":
    access = {"kind": {}, "host": {}, "url": {}, "fingerprint": {}, "token": {"no_log": True}}
    arguments = {
        "services": {"required": True, "type": "list", "elements": "dict"},
        "access": {"required": True, "type": "list", "elements": "dict", "options": access},
        "anycasts": {"required": True, "type": "dict"},
        "zones": {"type": "list", "elements": "str"},
        "missing": {"required": True, "choices": ["keep", "retire", "refuse"]},
        "provisional": {"required": True, "type": "bool"},
    }
    answer(AnsibleModule(arguments), register)
