"""Find where a Hessian is zero, and plan its measurement and factorisation."""
