"""Running a function that was written for a batch on one problem in each lane of a vector register.

On small problems XLA spends its time on passes over the batch, on problems that have already ended,
and on compiling. So the function is traced for one problem, and its jaxpr is translated into
instructions for `_native/interpreter/interpreter.h`. Nothing is compiled, every core takes problems
as it needs them, and a problem that ends gives its lane to the next.
"""
