"""First-arrival tomography."""
