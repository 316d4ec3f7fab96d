"""The native interpreter: it runs a JAX function on several problems at once, one in each SIMD
lane.

On small problems, XLA's time goes to compiling, to passes over the batch, and to problems that have
already ended. So the solve is traced for one problem, and its jaxpr is translated into instructions
for `_native/interpreter/interpreter.h`. Nothing is compiled. Each core takes problems as it needs
them, and a problem that ends gives its lane to the next.

A lane is one slot of a vector register. A frame is the memory of a running program: an array of
vectors, with one lane for each problem. A block is a run of addresses that holds one result.

    translation.py, rules/    from a jaxpr to instructions, through `numbers.py` and `assembly.py`
    sections.py, peephole.py  removing dead code, and fusing instructions
    frame.py, encoding.py     allocating the frame, and writing the arrays that the C++ reads
"""
