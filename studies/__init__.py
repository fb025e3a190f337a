"""Reproductions of published tables, studies on real logs, and benchmarks. Run ``python -m studies --help``."""
