"""The default method: every schedule that it offers can be delivered in AC."""
