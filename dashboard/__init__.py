"""The operator's window. It shows what the engine has computed, and computes no statistics."""
