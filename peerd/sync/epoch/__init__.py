"""The life of an agent group: one epoch after another, each under one coordinator."""
