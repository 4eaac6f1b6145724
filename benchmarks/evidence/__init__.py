"""The papers' Monte Carlo tables beside ours. `python -m benchmarks.evidence` runs them and writes docs/evidence.md."""
