"""What is known about a family, as small records with one owner each."""
