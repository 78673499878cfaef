"""Sensors whose readings arrive some rows late."""
