"""Recording what a function does on the CPU, and doing that again in machine code."""
