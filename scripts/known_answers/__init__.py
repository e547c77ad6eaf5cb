"""Problems whose answers are known, on which the error bars are measured."""
