"""Point estimates: EM variable selection and the classical estimators."""
