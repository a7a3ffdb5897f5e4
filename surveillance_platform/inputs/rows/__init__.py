"""Raw tables to typed rows: which of them a study keeps, and what each cell holds."""
