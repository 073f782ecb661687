"""The spline and the families, fitted to any mix of rows."""
