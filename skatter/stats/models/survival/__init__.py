"""The arithmetic of Cox's model, with Breslow's ties and delayed entry."""
