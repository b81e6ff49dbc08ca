"""What R users type in a formula: its operators, its functions and its splines."""
