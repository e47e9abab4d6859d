"""Curvature models: each turns a point and its held set into a metric and a projected arc."""
