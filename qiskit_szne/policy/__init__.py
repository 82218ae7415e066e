"""How each value is answered: what is predicted, what is measured, and with how many shots."""
