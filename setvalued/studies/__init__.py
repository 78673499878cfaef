"""Studies that compare the estimators with each other and with stochastic filters."""
