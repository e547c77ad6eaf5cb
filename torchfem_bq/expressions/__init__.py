"""Users' data (numbers, formulas, callables) as functions on tensors."""
