"""Tables, ids, periods, formulas and the store."""
