"""Line lists and the OMOP CDM, in files or on a server, to the same three views in the workspace."""
