"""Everything that runs circuits, behind one protocol: terms × points × noise factors to means and variances."""
