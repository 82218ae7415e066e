"""Which routes answer a call, within what budget, and the families seen so far."""
