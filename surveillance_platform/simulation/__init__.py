"""Studies whose truth is known: the paper's simulation (`paper`), and the demo (`demo`)."""
