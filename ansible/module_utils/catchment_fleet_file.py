"""A collector's fleet, as the tables of its `export`.

Hosts may have a Python without a TOML reader. An export has one line for each header and each value, and values are
passed back as the text that they came as.
"""

from __future__ import annotations

import json
import re
from typing import Dict, Tuple

Table = Dict[str, str]
# The keys are the parts of a header, as ("locations", "ams"); the top level has none.
Tables = Dict[Tuple[str, ...], Table]

KEY = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|[\w-]+""")


def parse(text: str) -> Tables:
    table: Table = {}
    tables: Tables = {(): table}
    for line in text.split("\n"):
        if line.startswith("["):
            keys = tuple(json.loads(key) if key[0] == '"' else key.strip("'") for key in KEY.findall(line))
            table = tables.setdefault(keys, {})
        elif line and not line.startswith("#"):
            key, value = line.split(" = ", 1)
            table[key] = value
    return tables


def encode(value: object) -> str:
    """JSON writes strings and lists of them as TOML does."""
    return json.dumps(value, ensure_ascii=False)


def table_of(**values: object) -> Table:
    return {key: encode(value) for key, value in values.items() if value is not None}


def write(tables: Tables) -> str:
    lines = []
    # The collector takes a file without any table for a failed export.
    for keys, table in sorted({("locations",): {}, **tables}.items()):
        if keys:
            lines.append(f"[{'.'.join(map(encode, keys))}]")
        lines.extend(f"{key} = {value}" for key, value in table.items())
    return "\n".join(lines) + "\n"


def under(tables: Tables, *prefix: str) -> Tables:
    return {keys: table for keys, table in tables.items() if keys[: len(prefix)] == prefix}
