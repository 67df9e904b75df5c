"""Files on a local disk: the mapped binary format, checksummed JSON, atomic writes and locks.

Read `disk.py` first, then `array_files.py`. docs/file-formats.md has the layouts. This package
knows nothing of graphs, and imports only `kernels` and `errors`.
"""
