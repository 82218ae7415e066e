"""The engine: it turns PUBs into queries and answers into results, and holds, saves and copies the families seen."""
