"""The three figures of Hodgkinson, Salomone and Roosta, redrawn with the public kernel."""
