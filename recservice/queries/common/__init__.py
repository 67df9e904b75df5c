"""What the queries share: their data, the checking of their fields, cursors and variants.

Read `data.py` first. This package may not import the rest of `queries`.
"""
