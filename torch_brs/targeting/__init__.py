"""For whom the treatment works."""
