"""Keeping up with the log: a feed for each graph, one for each context, and one for erasures."""
