"""Saved results: exact JSON, and its reader."""
