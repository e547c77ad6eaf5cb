"""Torch operators through `torch.compile`, which fuses their pointwise work into a few kernels."""

import types
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchfem_bq.exceptions import Notice
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.operator import Form, FormOperator
from torchfem_bq.fem.quadrature import Quadrature


class Compiler:
    """It serves one equation of one flow. `action` is None once it has failed.

    torch compiles a function for only a few kinds of arguments, and then runs it uncompiled without a word. So each
    equation gets its own copy of the function, and reaching that limit is an error.
    """

    def __init__(self) -> None:
        share = FormOperator.share
        own = types.FunctionType(share.__code__.replace(), share.__globals__, share.__name__)
        self.action: Callable[[FormOperator, Tensor], Tensor] | None = torch.compile(own, fullgraph=True, dynamic=False)


class CompiledOperator(FormOperator):
    """The form's tensors are inputs of the graph, so the forms of later time steps reuse it."""

    def __init__(self, form: Form, basis: Basis[Quadrature], components: int, compiler: Compiler) -> None:
        super().__init__(form, basis, components)
        self._compiler = compiler

    def share(self, coefficients: Tensor) -> Tensor:
        if action := self._compiler.action:
            try:
                return action(self, coefficients)
            except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
                self._compiler.action = None
                cause = str(error).strip().partition("\n")[0]
                warnings.warn(
                    f"torch.compile has failed, so an operator runs uncompiled: {cause}", Notice, stacklevel=2
                )
        return super().share(coefficients)
