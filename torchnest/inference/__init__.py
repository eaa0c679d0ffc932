"""From a fitted model to estimates, intervals and diagnostics; control variates."""
