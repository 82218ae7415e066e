"""One quick run of every kind of workload, kept in a file, so that two versions of the library can be compared."""
