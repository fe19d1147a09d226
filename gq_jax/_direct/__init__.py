"""The operator that keeps its factor, and what is found from that factor alone."""
