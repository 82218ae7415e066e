"""From what routes need to circuits, jobs and shots, and back to samples."""
