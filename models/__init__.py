"""Benchmark plants. Each is a model file like a user's: it defines ``model``, and works with the command line."""
