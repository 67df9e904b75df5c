"""The learned ranker for accounts: its candidates and their features.

Read `account_ranker.py` first. This package may import the other algorithms.
"""
