"""Acting as one principal: their folder, and their gateway."""
