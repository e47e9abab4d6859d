"""Projection onto a box in a low-rank metric.

Every method works on the move d = z − y and on the force p = (T/c − I)Vᵀd, which has only l
entries. In those terms H·d = c(d + Vp), and the answer is the d with d = clip(−Vp).
"""
