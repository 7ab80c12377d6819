"""Random inputs: streams of numbers by address, distributions, copulas, random fields and sampling densities."""
