"""Costs, the choice of methods, and the turn from one method to the next."""
