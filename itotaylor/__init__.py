"""Exact Itô–Taylor expansions and finite-time Kramers–Moyal coefficients."""
