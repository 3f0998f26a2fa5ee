"""A MuJoCo robot that has only a real one's sensors, and speaks its protocol."""
