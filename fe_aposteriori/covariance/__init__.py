"""Each kind of covariance, behind one interface."""
