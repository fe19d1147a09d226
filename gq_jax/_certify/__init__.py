"""The checker, which turns a method's evidence into `Bounds`, and the refinement that feeds it."""
