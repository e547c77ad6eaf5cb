"""The steady schemes, one module to a paper.

A form takes the fields twice, as `new` and `old`, and is linear in `new`. Holding `old` fixed gives the paper's own
fixed-point map; letting it follow `new` gives Newton's method.
"""
