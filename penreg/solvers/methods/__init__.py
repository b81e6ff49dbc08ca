"""Problems that are solved otherwise than by shooting on the loss alone."""
