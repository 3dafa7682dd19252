"""dkfem against its peers and its speed targets: `python -m benchmarks --help`."""
