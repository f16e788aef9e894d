#!/usr/bin/python
"""Add an administrator of this `name` if the collector on this host has none. A person's password is left alone."""

from __future__ import annotations

import os
import secrets
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_collector import COLLECTOR
from ansible.module_utils.catchment_service import answer, run


def add(module: AnsibleModule) -> dict[str, Any]:
    if any(line.endswith("\tadministrator") for line in run(*COLLECTOR.command("user", "list")).splitlines()):
        return {"changed": False}
    os.umask(0o077)
    password = secrets.token_urlsafe(18) + "\n"
    COLLECTOR.credentials.mkdir(exist_ok=True)
    (COLLECTOR.credentials / "password").write_text(password)
    run(*COLLECTOR.command("user", "add", "--role", "administrator", "--", module.params["name"]), stdin=password)
    return {"changed": True}


if __name__ == "__main__":
    answer(AnsibleModule({"name": {"required": True}}), add)
