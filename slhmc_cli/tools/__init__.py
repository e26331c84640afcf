"""What is not a stage of a run: checks, comparisons, benchmarks and work on gauge files."""
