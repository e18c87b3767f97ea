"""A simulated sortie with known truth: real processes, random faults, and an audit."""
