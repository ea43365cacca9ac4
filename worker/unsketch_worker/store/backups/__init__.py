"""All jobs to a zip file and back, while the service runs.

A job or a calibration is the member "id/record.json" and one member per payload, wherever the store
keeps that. Each job is copied as it stood at one moment, with any calibration that it needs, so no
moment need be common to all.
"""
