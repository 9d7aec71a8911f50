"""The first-break picker: it tracks the first arrival across each shot, and reconciles the shots."""
