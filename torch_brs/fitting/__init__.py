"""The presets, and the one path that joins the stages and gathers their record."""
