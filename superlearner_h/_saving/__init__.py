"""Saving: the model file, which runs no code and opens in every later release."""

from .model_file import load, save

__all__ = ["load", "save"]
