"""The convex models that propose plans. Safety never rests on them."""
