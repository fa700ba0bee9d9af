"""Starting a gateway, or checking its configuration without starting it."""
