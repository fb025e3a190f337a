"""Logs of plant data, in memory and in files."""
