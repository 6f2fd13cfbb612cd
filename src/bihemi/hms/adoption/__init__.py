"""Adopting a team's published weights as members, with its own rule for blending them."""
