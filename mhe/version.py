"""The version. The build reads it from here, so that it is known where a program has no package metadata."""

VERSION = "0.1.0"
