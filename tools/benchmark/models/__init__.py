"""The cases that measure how good the derived models are, and what they cost."""
