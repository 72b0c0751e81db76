"""How the objective is minimised: conjugate gradients, their start, preconditioners and stopping rule."""
