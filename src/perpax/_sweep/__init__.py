"""Running a function over many problems and a grid of parameters.

Problems of one shape form a group, and each combination of static values is a variant. A job is one
group with one variant, and has one compiled program. Its calls are cut into chunks, which are what
a checkpoint stores. A chunk is cut into tiles, which are what one device or thread computes.
"""
