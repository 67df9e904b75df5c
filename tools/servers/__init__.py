"""Kafka, ZooKeeper and other Java servers as child processes on loopback, for tests and tools."""
