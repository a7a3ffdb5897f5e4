"""The tree scan: every branch of a hierarchy of diagnoses, tested at once and corrected for bias."""
