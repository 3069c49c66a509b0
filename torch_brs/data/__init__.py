"""Files, frames and arrays become one validated, encoded study."""
