"""Scalar expressions, which record arithmetic once and replay it on any scalar type."""
