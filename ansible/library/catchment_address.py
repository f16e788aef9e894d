#!/usr/bin/python
"""Tell the address at which SSH reached this `host`. It must run without sudo, which hides that."""

from __future__ import annotations

import os
from ipaddress import ip_address
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.catchment_service import CatchmentError, answer


def find(module: AnsibleModule) -> dict[str, Any]:
    def refusal(reason: str) -> CatchmentError:
        return CatchmentError(
            f"Set catchment_address to the IP address at which {module.params['host']} is to be reached: {reason}."
        )

    try:
        _, _, server, _ = os.environ["SSH_CONNECTION"].split()
    except (KeyError, ValueError):
        raise refusal("its connection does not tell") from None
    address = ip_address(server.partition("%")[0])
    if address.is_loopback or address.is_link_local:
        raise refusal(f"SSH arrives at {address}, which other hosts cannot use")
    anycasts = [text for pair in module.params["anycasts"].values() if isinstance(pair, dict) for text in pair.values()]
    if {address.compressed, address.exploded} & {str(text).lower() for text in anycasts}:
        raise refusal(f"SSH arrives at the anycast {address}")
    return {"address": str(address)}


if __name__ == "__main__":
    arguments = {"host": {"required": True}, "anycasts": {"required": True, "type": "dict"}}
    answer(AnsibleModule(arguments, supports_check_mode=True), find)
