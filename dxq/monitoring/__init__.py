"""Levels that follow a series step by step, and the incidents that exceed them."""
