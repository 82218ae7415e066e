"""The tables of the measurement store. A new store is made by running every migration."""

VERSION = 4
"""This is the format version of the stores that this release writes."""
FIRST_DESCRIBED = 3
"""This is the first format version that records what each request is."""
FIRST_WITH_JOBS = 4
"""This is the first format version that keeps the id of a job that has ended."""
RELEASE = "0.4.0"
"""This is the library's version, as it is recorded with each request."""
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
    2: (
        "CREATE TABLE requests (request TEXT PRIMARY KEY, family TEXT NOT NULL, device TEXT NOT NULL,"
        " time REAL NOT NULL, release TEXT NOT NULL, details TEXT NOT NULL, shapes TEXT NOT NULL, data BLOB NOT NULL)",
        "ALTER TABLE earlier ADD COLUMN release TEXT NOT NULL DEFAULT '0.1.0'",
        "INSERT OR IGNORE INTO earlier SELECT request, '0.2.0' FROM runs UNION SELECT request, '0.2.0' FROM jobs",
    ),
    3: (
        "CREATE TABLE sources (request TEXT, run INTEGER, job_id TEXT NOT NULL, PRIMARY KEY (request, run))",
        "CREATE INDEX families ON requests (family, device, time)",
    ),
}
"""This maps each version to the statements that take a store of that version to the next. None may drop a row."""
