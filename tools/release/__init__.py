"""What holds later releases to this one. docs/compatibility.md explains it."""
