"""Products, roots and factorisations of CasADi matrices: written out while they are small, and else by LAPACK."""
