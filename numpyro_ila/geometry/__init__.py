"""Preconditioners (what HMC calls mass matrices), and the Hessians that they are fitted to."""
