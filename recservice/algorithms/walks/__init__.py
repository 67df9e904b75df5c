"""Walking the follow graph. It takes every partition of a context, and heeds a user's viewpoint."""
