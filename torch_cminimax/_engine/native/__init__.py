"""The native engine: a traced step lowered to one compiled function that holds the whole inner loop.

A tensor becomes a ``Value``: a function from indices to a scalar expression. Views are index arithmetic,
pointwise chains fuse by composition, and only what a ``Program`` stores gets memory and a loop.
"""
