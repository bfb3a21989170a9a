"""The loops that cut the rows into pieces and share them among threads. No formula is here."""
