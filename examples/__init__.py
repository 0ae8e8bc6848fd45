"""Examples, benchmarks and the paper's figures. Run them from the repository root."""
