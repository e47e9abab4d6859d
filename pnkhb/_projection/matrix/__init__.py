"""Projection onto a box in a metric that is given as a dense or sparse matrix.

Every method works on the move d from a point of the box, and minimises gᵀd + dᵀHd/2. Costs are
counted in operations, of which one is about a multiply-add on data that comes from memory.
"""
