"""Timings beside other solvers. Run a module from the project's root with ``python -m``."""
