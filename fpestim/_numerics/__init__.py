"""Plain array functions: arrays in, arrays out, no estimators and no economics."""
