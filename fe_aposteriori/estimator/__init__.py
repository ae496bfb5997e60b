"""The Hessian equation, impact factors and estimates. Knows no PDE."""
