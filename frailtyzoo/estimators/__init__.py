"""The papers' estimators. They are private: use a model's `estimate`."""
