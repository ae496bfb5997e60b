"""The Hessian equation of a QoI, and its impact factors. Knows no PDE and no sensor."""
