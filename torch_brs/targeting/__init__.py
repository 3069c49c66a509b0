"""Who benefits, and whom to treat. All of it is worked out from a record, when first asked for."""
