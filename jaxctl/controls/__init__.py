"""Classes of controls, and Signals: functions of time that can be saved, batched and traced."""
