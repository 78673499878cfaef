"""Speed, memory, tightness and endurance. `python -m benchmarks --help` lists them."""
