"""Loads line lists or the OMOP CDM, from files or a server, into one common form."""
