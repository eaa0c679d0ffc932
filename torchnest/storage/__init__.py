"""How an estimator is stored: its ``formats``, today's ``records``, and ``migrations`` to them."""
