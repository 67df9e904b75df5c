"""Reads CSV, TSV and other delimited text, and infers its delimiter and header.

Read `reader.py` first. This package imports the shared modules of `formats.files`, and not the
readers of the other formats.
"""
