"""Filter algebra on CasADi expressions, shared by the filters, the arrival costs and the solvers."""
