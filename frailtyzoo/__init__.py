from frailtyzoo._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
