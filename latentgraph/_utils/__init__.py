"""Small helpers for every layer: checks, tables, linear algebra, notices, schemas."""
