#!/usr/bin/python
"""Take the `services` on the given `hosts` out of the fleet of the collector on this host. Their history stays."""

from __future__ import annotations

from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_collector import COLLECTOR, apply, export, push
from ansible.module_utils.catchment_fleet_file import under
from ansible.module_utils.catchment_service import answer


def forget(module: AnsibleModule) -> dict[str, Any]:
    if not COLLECTOR.program.exists():
        return {"changed": False}
    fleet = export()
    gone = [service for service in module.params["services"] if service["host"] in module.params["hosts"]]
    for service in gone:
        for keys in under(fleet, *service["table"]):
            del fleet[keys]
    applied = apply(fleet, "retire")
    pushed, problems = push(
        sorted({service["location"] for service in gone if ("locations", service["location"]) in fleet})
    )
    # What remains of a stack is not part of the run, so its faults do not end it.
    for problem in problems:
        module.warn(f"Left out of the push, since it does not answer: {problem}")
    return {"changed": applied or pushed}


if __name__ == "__main__":
    arguments = {
        "services": {"required": True, "type": "list", "elements": "dict"},
        "hosts": {"required": True, "type": "list", "elements": "str"},
    }
    answer(AnsibleModule(arguments), forget)
