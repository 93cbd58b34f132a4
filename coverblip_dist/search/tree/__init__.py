"""The cover tree."""
