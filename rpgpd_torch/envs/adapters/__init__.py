"""Other interfaces, as Gymnasium's."""
