"""Transition laws, kernels and their regularisation. Private: use `Model.derive`."""
