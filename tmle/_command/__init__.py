"""The `htmle` command. Nothing heavy is imported until it runs."""

from .parser import main
