"""Elements, spaces, quadrature and operators.

Tensors have their small axes first and the cells last, so that a form reads like its index notation and every
operation runs over contiguous memory:

    coefficients   (components, dofs)
    on cells       (components, nodes, cells)
    values         (components, points, cells)
    gradients      (components, dim, points, cells)
"""
