"""The physical battery: cells, heat, FETs, charger, load and sensors. It knows nothing of the BMS."""
