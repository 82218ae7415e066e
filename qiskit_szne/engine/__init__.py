"""From PUBs to queries and from answers to results, with the families seen and all that is saved or copied."""
