"""The benchmark that tests/bench runs. docs/benchmark.md gives its method."""
