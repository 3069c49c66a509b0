"""Tables from files, as people and programs save them."""
