"""Station positions from outside the records: SPS files, tables, profiles and map projections."""
