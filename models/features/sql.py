"""Running the models' SQL files in DuckDB."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import polars as pl


def query(
    beside: str, name: str, tables: Mapping[str, pl.DataFrame], **parameters: Any
) -> pl.DataFrame:
    """The result of a file beside this module. Data reaches it only as tables and parameters."""
    sql = Path(beside).with_name(name).read_text(encoding="utf-8")
    with _database().cursor() as connection:
        connection.execute("SET enable_progress_bar = false")
        for table_name, table in tables.items():
            connection.register(table_name, table.to_arrow())
        return pl.DataFrame(connection.sql(sql, params=parameters).to_arrow_table())


@cache
def _database() -> duckdb.DuckDBPyConnection:
    """Opening a database costs more than a small query. Each cursor has tables of its own."""
    config: dict[str, Any] = {"threads": pl.thread_pool_size(), "enable_external_access": False}
    return duckdb.connect(config=config)
