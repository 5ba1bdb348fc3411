"""The library's way into the backward-equation solver, which lives in the runtime."""
