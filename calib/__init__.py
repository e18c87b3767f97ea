"""Constants fitted from data."""
