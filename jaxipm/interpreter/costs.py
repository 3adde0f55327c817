"""What NumPy and the compiler cost, in nominal nanoseconds on one core of an x86 server.

*Work* is the time that NumPy takes beyond what the compiled program would. So the flops of matrix
products and factorisations count for nothing: both tiers hand them to a BLAS.
"""

# An operator on NumPy scalars, or a view, allocates no buffer.
SCALAR_STEP = 150
# Any other step goes through NumPy's dispatch, and allocates its result.
ARRAY_STEP = 1000
# NumPy makes a pass over memory for each step, where XLA fuses several.
ELEMENT = 0.7

# Lowering and compiling take this long for the smallest program, and this more for each equation.
COMPILE_BASE, COMPILE_EQUATION = 3e7, 2.5e6
# Tracing and translating an equation again, after its program has left the cache.
TRANSLATE_EQUATION = 2e5

# An iterative method takes a few dozen steps. The loops within it, which refine or search, take
# one or two. If the outermost loop is only a retry, the product is still about right.
OUTER_TRIPS, INNER_TRIPS = 25, 1.5
