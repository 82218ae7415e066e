"""The tables of the measurement store. A new store is made by running every migration."""

VERSION = 2
"""Of the stores that this release writes."""
APPLICATION_ID = int.from_bytes(b"SZNE")

MIGRATIONS: dict[int, tuple[str, ...]] = {
    0: (
        "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE jobs (request TEXT, job_id TEXT, runs TEXT NOT NULL, PRIMARY KEY (request, job_id))",
        "CREATE TABLE runs (request TEXT, run INTEGER, shapes TEXT NOT NULL, data BLOB NOT NULL,"
        " PRIMARY KEY (request, run))",
        f"PRAGMA application_id = {APPLICATION_ID}",
    ),
    1: (
        "CREATE TABLE earlier (request TEXT PRIMARY KEY)",
        "INSERT INTO earlier SELECT request FROM runs UNION SELECT request FROM jobs",
    ),
}
"""By version: the statements that take a store of that version to the next. None may drop a row."""
