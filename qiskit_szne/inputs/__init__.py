"""Reading the user's input. What comes out is checked, and shares nothing with it."""
