"""Reading and writing the card on a reader."""
