"""The machine code that follows a program, and its arithmetic on numbers.

A program is a table with a row for each instruction: a function, its shares, the address of its parameters, the range
of its relocations, and a target. A relocation has the address of a parameter, a register, and an offset. A row without
a function is a jump, if its first parameter is zero. The driver returns at a negative target.
"""

import ctypes
import math
import operator
from functools import cache

from torchfem_bq.codegen.cpu.compiler import Library
from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.replay.numbers import select

_RUN = """
define i64 @run(ptr %launch, ptr %team, ptr %rows, ptr %relocations, ptr %registers, i64 %start) {
entry:
  br label %fetch
fetch:
  %counter = phi i64 [%start, %entry], [%next, %alone], [%next, %shared], [%next, %branch], [%target, %jump]
  %next = add i64 %counter, 1
  %at.row = getelementptr [6 x i64], ptr %rows, i64 %counter
  %row = load {ptr, i64, ptr, i64, i64, i64}, ptr %at.row
  %function = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 0
  %shares = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 1
  %parameters = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 2
  %first = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 3
  %last = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 4
  %target = extractvalue {ptr, i64, ptr, i64, i64, i64} %row, 5
  br label %test
test:
  %number = phi i64 [%first, %fetch], [%number.next, %relocate]
  %more = icmp slt i64 %number, %last
  br i1 %more, label %relocate, label %ready
relocate:
  %at.relocation = getelementptr [3 x i64], ptr %relocations, i64 %number
  %relocation = load {ptr, i64, i64}, ptr %at.relocation
  %parameter = extractvalue {ptr, i64, i64} %relocation, 0
  %register = extractvalue {ptr, i64, i64} %relocation, 1
  %offset = extractvalue {ptr, i64, i64} %relocation, 2
  %at.register = getelementptr i64, ptr %registers, i64 %register
  %base = load i64, ptr %at.register
  %word = add i64 %base, %offset
  store i64 %word, ptr %parameter
  %number.next = add i64 %number, 1
  br label %test
ready:
  switch i64 %shares, label %shared [i64 0, label %branch i64 1, label %alone]
alone:
  call void %function(ptr %parameters, i64 0)
  br label %fetch
shared:
  call void %launch(ptr %team, ptr %function, ptr %parameters, i64 %shares)
  br label %fetch
branch:
  %condition = load double, ptr %parameters
  %zero = fcmp oeq double %condition, 0.0
  br i1 %zero, label %jump, label %fetch
jump:
  %inside = icmp sge i64 %target, 0
  br i1 %inside, label %fetch, label %end
end:
  ret i64 %target
}

declare double @pow(double, double)
declare double @log10(double)
declare double @llvm.floor.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.rint.f64(double)
"""

_TRUTH = "%result = uitofp i1 %holds to double"
_NONZERO = "%p = fcmp une double %a, 0.0\n%q = fcmp une double %b, 0.0"
_ENTRY = """%result = bitcast double %c to double
%place = fptosi double %b to i64
%entry = getelementptr {}, ptr %address, i64 %place"""
# By name, the lines that make a result from the parameters a, b and c. The first is also read as an address.
_ARITHMETIC = {
    operator.add.__name__: "%result = fadd double %a, %b",
    operator.sub.__name__: "%result = fsub double %a, %b",
    operator.mul.__name__: "%result = fmul double %a, %b",
    operator.truediv.__name__: "%result = fdiv double %a, %b",
    operator.pow.__name__: "%result = call double @pow(double %a, double %b)",
    operator.lt.__name__: f"%holds = fcmp olt double %a, %b\n{_TRUTH}",
    operator.le.__name__: f"%holds = fcmp ole double %a, %b\n{_TRUTH}",
    operator.eq.__name__: f"%holds = fcmp oeq double %a, %b\n{_TRUTH}",
    operator.ne.__name__: f"%holds = fcmp une double %a, %b\n{_TRUTH}",
    operator.and_.__name__: f"{_NONZERO}\n%holds = and i1 %p, %q\n{_TRUTH}",
    operator.or_.__name__: f"{_NONZERO}\n%holds = or i1 %p, %q\n{_TRUTH}",
    select.__name__: f"{_NONZERO}\n%result = select i1 %p, double %b, double %c",
    math.floor.__name__: "%result = call double @llvm.floor.f64(double %a)",
    math.ceil.__name__: "%result = call double @llvm.ceil.f64(double %a)",
    round.__name__: "%result = call double @llvm.rint.f64(double %a)",
    math.log10.__name__: "%result = call double @log10(double %a)",
    "store_float64": f"{_ENTRY.format('double')}\nstore double %c, ptr %entry",
    "store_float32": f"{_ENTRY.format('float')}\n%narrow = fptrunc double %c to float\nstore float %narrow, ptr %entry",
    "store_behind": """%result = bitcast double %b to double
%place = fptosi double %a to i64
%entry = getelementptr double, ptr %target, i64 %place
store double %b, ptr %entry""",
    "move": "%result = bitcast double %a to double",
    "load_float64": "%result = load double, ptr %address",
    "load_bool": "%byte = load i8, ptr %address\n%result = uitofp i8 %byte to double",
    "load_float32": "%narrow = load float, ptr %address\n%result = fpext float %narrow to double",
}
_FUNCTION = """
define void @number_{name}(ptr %parameters, i64 %share) {{
  %words = load {{ptr, double, double, double}}, ptr %parameters
  %target = extractvalue {{ptr, double, double, double}} %words, 0
  %a = extractvalue {{ptr, double, double, double}} %words, 1
  %b = extractvalue {{ptr, double, double, double}} %words, 2
  %c = extractvalue {{ptr, double, double, double}} %words, 3
  %bits = bitcast double %a to i64
  %address = inttoptr i64 %bits to ptr
  {lines}
  store double %result, ptr %target
  ret void
}}
"""


class Driver:
    """`arithmetic` has the address of each function on numbers, whose parameters are a target and three operands."""

    def __init__(self) -> None:
        functions = (_FUNCTION.format(name=name, lines=lines) for name, lines in _ARITHMETIC.items())
        self._library = Library("".join([_RUN, *functions]))
        self.arithmetic = {name: self._library.address(f"number_{name}") for name in _ARITHMETIC}
        self.launch = ctypes.cast(team().launch, ctypes.c_void_p).value
        self.run = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64)(
            self._library.address("run")
        )


@cache
def driver() -> Driver:
    return Driver()
