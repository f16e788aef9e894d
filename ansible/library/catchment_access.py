#!/usr/bin/python
"""Tell how a reader gets at a running probe or middleware, which may not yet have taken up its newest settings.

The result has either `access`, which holds a token and so needs `no_log`, or a `problem`.
"""

from __future__ import annotations

import hashlib
import ssl
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_service import SERVICE_ARGUMENT, CatchmentError, Service, answer


def pins(service: Service) -> str:
    files = (service.credentials / "certificate.pem", service.credentials / "next/certificate.pem")
    return ",".join(
        hashlib.sha256(ssl.PEM_cert_to_DER_cert(file.read_text())).hexdigest() for file in files if file.exists()
    )


def newest_accepted_token(service: Service) -> str:
    oldest, *newer = service.tokens()
    for token in reversed(newer):
        try:
            service.metrics(token)
        except CatchmentError:
            continue
        return token
    service.metrics(oldest)
    return oldest


def describe(module: AnsibleModule) -> dict[str, Any]:
    service = Service(module.params["service"])
    try:
        token = newest_accepted_token(service)
    except (CatchmentError, OSError) as error:
        return {"problem": f"{service.name}: {error}"}
    url = f"https://{service.listening()}"
    return {
        "access": {
            "kind": service.kind,
            "host": module.params["host"],
            "url": url,
            "fingerprint": pins(service),
            "token": token,
        }
    }


if __name__ == "__main__":
    answer(AnsibleModule({"service": SERVICE_ARGUMENT, "host": {"required": True}}), describe)
