"""Shot records cut from continuous.shot_records, by nodes or by fibre."""
