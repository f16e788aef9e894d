#!/usr/bin/python
"""Keep the token and certificate of a probe or a middleware. Keys never leave this host.

`action: ensure` makes them if there are none. `renew` also makes their successors, and both tokens are then accepted.
`retire` puts the successors in their place. Each action may be cut short and repeated.
"""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_service import SERVICE_ARGUMENT, Service, answer, run


def share(service: Service, path: Path) -> None:
    shutil.chown(path, group=service.name)
    path.chmod(0o750 if path.is_dir() else 0o640)


def make(service: Service, folder: Path) -> bool:
    if folder.is_dir():
        return False
    draft = folder.with_suffix(".draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    # With an empty folder, this command makes a certificate there.
    run(service.name, "fingerprint", "--state", str(draft))
    (draft / "tokens").write_text(secrets.token_hex(32) + "\n")
    for path in (*draft.iterdir(), draft):
        share(service, path)
    draft.rename(folder)
    return True


def replace(service: Service, name: str, text: str) -> None:
    draft = service.credentials / f"{name}.draft"
    draft.write_text(text)
    share(service, draft)
    draft.rename(service.credentials / name)


def accept_both(service: Service, successors: Path) -> bool:
    # A retirement that was cut short leaves the new key beside the old certificate.
    if (successors / "key.pem").read_text() == (service.credentials / "key.pem").read_text():
        replace(service, "certificate.pem", (successors / "certificate.pem").read_text())
    token = (successors / "tokens").read_text().strip()
    if token in service.tokens():
        return False
    replace(service, "tokens", "\n".join([*service.tokens(), token]) + "\n")
    return True


def keep(module: AnsibleModule) -> dict[str, Any]:
    os.umask(0o077)
    service, action = Service(module.params["service"]), module.params["action"]
    successors = service.credentials / "next"
    if action == "retire":
        for name in ("key.pem", "certificate.pem", "tokens"):
            replace(service, name, (successors / name).read_text())
        shutil.rmtree(successors.rename(successors.with_suffix(".draft")))
        return {"changed": True}

    changed = make(service, service.credentials)
    if action == "renew":
        changed |= make(service, successors)
    if successors.is_dir():
        changed |= accept_both(service, successors)
    return {"changed": changed, "is_rotating": successors.is_dir()}


if __name__ == "__main__":
    arguments = {"service": SERVICE_ARGUMENT, "action": {"required": True, "choices": ["ensure", "renew", "retire"]}}
    answer(AnsibleModule(arguments), keep)
