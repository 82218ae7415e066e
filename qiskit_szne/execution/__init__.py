"""The execution of measurements: from what a route needs to circuits, jobs and shots, and back to samples."""
