"""The sky above lmax: how far its modes are carried, and what is left as white noise."""
