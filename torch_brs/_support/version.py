"""The release. It stands here, not in installed metadata, so that a plain checkout knows it."""

VERSION = "0.4.0.dev0"
