"""The CPLEX LP format, with the habits of the programs that write it."""
