"""When a run ends, and whether it may call that a success. Nothing here takes a step.

The look evaluates and decides nothing. The judge decides and evaluates nothing.
"""
