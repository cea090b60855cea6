"""Generated data with known properties, for the demo, the tests and the benchmarks."""
