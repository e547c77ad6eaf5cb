"""The choice between the two implementations of the transport form."""

import torch

from torchfem_bq.exceptions import InputError, unknown
from torchfem_bq.fem.operator import FormOperator, Operator
from torchfem_bq.flow.equations import Equation
from torchfem_bq.flow.forms import Transport

KERNELS = ("auto", "fused", "torch")


class Kernels:
    """Makes an equation's operators in the mesh's precision, and in the `fast` one that iterations may use."""

    def __init__(self, equation: Equation, choice: str) -> None:
        if choice not in KERNELS:
            raise unknown("choice of kernels", choice, KERNELS)
        points = equation.mesh.points
        if choice == "fused" and points.device.type != "cpu":
            raise InputError(f'the fused kernels run on the CPU only: use kernels = "torch" on {points.device}')
        self._equation, self.full = equation, points.dtype
        self.fused = choice == "fused" or (choice == "auto" and points.device.type == "cpu")
        self.fast = torch.float32 if self.fused else self.full
        # Iterations between two looks at the residual, each of which would make a GPU wait.
        self.stride = 1 if self.fused else 4
        if self.fused:
            from torchfem_bq.fem.fused.transport import FusedTransport

            fluctuation = equation.lps.fluctuation if equation.lps else None
            self._fused = {
                dtype: FusedTransport(equation.basis, equation.components, fluctuation, dtype)
                for dtype in {self.full, self.fast}
            }

    def operator(self, form: Transport, dtype: torch.dtype) -> Operator:
        if self.fused:
            return self._fused[dtype].operator(form)
        return FormOperator(form, self._equation.basis, self._equation.components)
