"""From formulas, tables and files to checked, scaled matrices."""
