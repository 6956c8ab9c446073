"""This plugin for dbt-duckdb gives models and hooks the SQL functions. See docs/tools.md."""

from __future__ import annotations

from typing import Any

from dbt.adapters.duckdb.plugins import BasePlugin

import cube_duck


class Plugin(BasePlugin):  # type: ignore[misc]
    def configure_cursor(self, cursor: Any) -> None:
        cube_duck.register(cursor)
