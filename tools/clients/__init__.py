"""gRPC clients in Go and Java, for the tests of interoperability and for the benchmark's load."""
