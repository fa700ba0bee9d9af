"""A server that speaks ruote-kit 2.3's REST protocol and runs Ruote trees."""
