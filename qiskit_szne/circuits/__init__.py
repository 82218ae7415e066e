"""Circuits: identity, preparation for a device, folding, and what their structure says about features."""
