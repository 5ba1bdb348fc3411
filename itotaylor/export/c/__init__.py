"""The C target: C99 that needs only the standard library."""
