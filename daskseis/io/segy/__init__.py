"""SEG-Y, SU and PASSCAL: reading, validating and writing."""
