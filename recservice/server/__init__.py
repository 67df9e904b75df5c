"""What stands between callers and an API: access, admission, metrics, gRPC and HTTP."""
