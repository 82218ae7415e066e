"""The ways to answer a value, one per module, behind the interface in :mod:`.base`."""
