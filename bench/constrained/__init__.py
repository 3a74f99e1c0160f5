"""Problems with general constraints, beside SLSQP, trust-constr and Ipopt."""
