"""Tap changers and capacitors in the controller: measured, foreseen under their local rules, or planned."""
