"""The paper's study and the benchmarks. They use the public API only."""
