"""Real-time graphs: a moving window of events, in segments."""
